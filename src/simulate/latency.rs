//! How long a link, a purge or a read takes.

use std::time::Duration;

use rand::RngExt;
use rand_distr::{Exp1, StandardNormal};

use crate::config::Section;

pub type Random = rand::rngs::Xoshiro256PlusPlus;

/// In microseconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Latency {
    shape: Shape,
    mean: f64,
    deviation: f64,
}

#[derive(Clone, Copy, Debug, Default)]
enum Shape {
    #[default]
    Constant,
    Normal,
    LogNormal,
    Exponential,
    Uniform,
}

impl Latency {
    /// Reads a duration, or `{ distribution, mean, deviation }`. It is zero by default.
    pub fn read(parent: &Section, key: &str) -> Latency {
        let micros = |duration: Option<Duration>| duration.unwrap_or_default().as_secs_f64() * 1e6;
        if !parent.is_table(key) {
            return Latency { mean: micros(parent.duration(key)), ..Latency::default() };
        }
        let section = parent.section(key);
        let shapes = [
            ("normal", Shape::Normal),
            ("lognormal", Shape::LogNormal),
            ("exponential", Shape::Exponential),
            ("uniform", Shape::Uniform),
        ];
        let shape = section.choice("distribution", &shapes).unwrap_or(Shape::Normal);
        Latency {
            shape,
            mean: micros(section.require("mean", r#""20ms""#).duration("mean")),
            deviation: match shape {
                Shape::Exponential => 0.0,
                _ => micros(section.require("deviation", r#""5ms""#).duration("deviation")),
            },
        }
    }

    pub fn sample(&self, random: &mut Random) -> Duration {
        let Latency { shape, mean, deviation } = *self;
        let micros = match shape {
            Shape::Constant => mean,
            Shape::Normal => mean + deviation * random.sample::<f64, _>(StandardNormal),
            Shape::LogNormal => {
                let variance = (deviation / mean.max(1.0)).powi(2).ln_1p();
                mean * (variance.sqrt() * random.sample::<f64, _>(StandardNormal) - variance / 2.0)
                    .exp()
            }
            Shape::Exponential => mean * random.sample::<f64, _>(Exp1),
            Shape::Uniform => mean + deviation * 12f64.sqrt() * (random.random::<f64>() - 0.5),
        };
        // The cast cuts a negative sample off at zero.
        Duration::from_micros((micros + 0.5) as u64)
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn each_shape_has_the_mean_and_deviation_that_were_asked_for() {
        let mut random = Random::seed_from_u64(1);
        for (shape, deviation) in [
            (Shape::Normal, 300.0),
            (Shape::LogNormal, 300.0),
            (Shape::Uniform, 300.0),
            (Shape::Exponential, 1000.0),
        ] {
            let latency = Latency { shape, mean: 1000.0, deviation };
            let samples =
                Vec::from_iter((0..20_000).map(|_| latency.sample(&mut random).as_micros() as f64));
            let mean = samples.iter().sum::<f64>() / 20_000.0;
            let spread =
                (samples.iter().map(|x| (x - mean).powi(2)).sum::<f64>() / 20_000.0).sqrt();
            assert!(
                (mean - 1000.0).abs() < 25.0 && (spread / deviation - 1.0).abs() < 0.04,
                "{shape:?}"
            );
        }
    }
}
