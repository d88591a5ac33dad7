//! The listeners, which stay open while the pipeline behind them is replaced.

use std::sync::Arc;

use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::model::problem::Problem;
use crate::proxy::Proxy;
use crate::{http, listener};

#[derive(Default)]
pub struct Front {
    api: Option<watch::Sender<Arc<http::Api>>>,
    proxy: Option<watch::Sender<Arc<Proxy>>>,
    listeners: JoinSet<Problem>,
}

impl Front {
    pub async fn serve_api(
        &mut self,
        listener: &listener::Settings,
        api: http::Api,
    ) -> Result<(), Problem> {
        if let Some(current) = replace(&mut self.api, Arc::new(api)) {
            let respond = move |request, _| current.borrow().respond(request);
            self.listeners.spawn(listener.bind("listening", respond).await?);
        }
        Ok(())
    }

    pub async fn serve_proxy(&mut self, proxy: Arc<Proxy>) -> Result<(), Problem> {
        let listener = proxy.settings.listener.clone();
        if let Some(current) = replace(&mut self.proxy, proxy) {
            let respond = move |request, peer| {
                let proxy = Arc::clone(&current.borrow());
                async move { proxy.respond(request, peer).await }
            };
            self.listeners.spawn(listener.bind("proxying", respond).await?);
        }
        Ok(())
    }
}

/// Gives a receiver the first time.
fn replace<T>(slot: &mut Option<watch::Sender<T>>, value: T) -> Option<watch::Receiver<T>> {
    match slot {
        Some(sender) => drop(sender.send_replace(value)),
        None => return Some(slot.insert(watch::Sender::new(value)).subscribe()),
    }
    None
}
