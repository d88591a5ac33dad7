//! Steepest-descent hill climbing over the adaptive estimator's `slope` and `max_ttl`.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use serde::Serialize;

use super::latency::Random;
use super::report::number;
use super::{Progress, Scenario, run};
use crate::model::problem::Problem;

const STARTS: u64 = 25;
const MAX_STEPS: usize = 50;
const SLOPES: [f64; 10] = [0.0, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0];
const SECONDS: [u64; 13] = [1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 1800, 3600, 21_600];

#[derive(Serialize)]
pub struct Tuning {
    slope: f64,
    max_ttl_s: u64,
    cost: f64,
    /// That of the static estimator, with the best of the same TTLs.
    static_cost: f64,
    static_max_ttl_s: u64,
    /// To paste into a pipeline.
    pub toml: String,
    /// The scenario with the better of the two.
    #[serde(skip)]
    pub best: Scenario,
}

/// Tries no TTL above the scenario's own `max_ttl`.
pub fn tune(scenario: &Scenario, progress: Progress) -> Result<Tuning, Problem> {
    let limit = scenario.freshness.max_ttl.as_secs();
    let ttls = Vec::from_iter(SECONDS.into_iter().filter(|&ttl| ttl < limit).chain([limit]));
    let vary = |slope: Option<usize>, ttl: usize| {
        let mut varied = scenario.clone();
        let settings = &mut varied.freshness;
        settings.cate =
            slope.map(|slope| crate::freshness::Cate { slope: SLOPES[slope], ..scenario.cate });
        (settings.max_ttl, settings.reported) = (Duration::from_secs(ttls[ttl]), true);
        varied
    };
    let mut costs = BTreeMap::new();
    let mut cost = |slope, ttl| -> Result<f64, Problem> {
        if let Some(&known) = costs.get(&(slope, ttl)) {
            return Ok(known);
        }
        progress(costs.len() as u64, ((SLOPES.len() + 1) * ttls.len()) as u64);
        Ok(*costs.entry((slope, ttl)).or_insert(run(&vary(slope, ttl), &|_, _| ())?.cost))
    };
    let (mut random, mut best) = (Random::seed_from_u64(scenario.seed), (f64::INFINITY, 0, 0));
    for _ in 0..STARTS {
        let (slope, ttl) =
            (random.random_range(0..SLOPES.len()), random.random_range(0..ttls.len()));
        let mut here = (cost(Some(slope), ttl)?, slope, ttl);
        for _ in 0..MAX_STEPS {
            let (before, slope, ttl) = here;
            let around = [
                (slope + 1, ttl),
                (slope.wrapping_sub(1), ttl),
                (slope, ttl + 1),
                (slope, ttl.wrapping_sub(1)),
            ];
            for (slope, ttl) in
                around.into_iter().filter(|&(slope, ttl)| slope < SLOPES.len() && ttl < ttls.len())
            {
                here = Some((cost(Some(slope), ttl)?, slope, ttl))
                    .filter(|there| there.0 < here.0)
                    .unwrap_or(here);
            }
            if here.0 == before {
                break;
            }
        }
        best = if here.0 < best.0 { here } else { best };
    }
    let mut fixed = (f64::INFINITY, 0);
    for ttl in 0..ttls.len() {
        fixed = Some((cost(None, ttl)?, ttl)).filter(|there| there.0 < fixed.0).unwrap_or(fixed);
    }
    let (slope, ttl) = if best.0 <= fixed.0 { (Some(best.1), best.2) } else { (None, fixed.1) };
    let (ratio, severity) = (scenario.cate.ratio.name(), scenario.cate.severity);
    let estimator = slope.map_or("\"static\"".into(), |slope| {
        format!(
            "\"adaptive\"\nratio = \"{ratio}\"\nslope = {:?}\nseverity = {severity:?}",
            SLOPES[slope]
        )
    });
    Ok(Tuning {
        toml: format!(
            "# Cost at weight {}: {} adaptive, {} static.\n[freshness]\nreads = \"reported\"\nestimator = {estimator}\nmax_ttl = \"{}s\"",
            scenario.weight,
            number(best.0),
            number(fixed.0),
            ttls[ttl]
        ),
        slope: SLOPES[best.1],
        max_ttl_s: ttls[best.2],
        cost: best.0,
        static_cost: fixed.0,
        static_max_ttl_s: ttls[fixed.1],
        best: vary(slope, ttl),
    })
}
