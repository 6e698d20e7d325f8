use tokio::sync::watch;

/// Ends a case once its work is done. A service would shut down on a signal instead.
#[derive(Clone)]
pub struct Countdown(watch::Sender<usize>);

impl Countdown {
    pub fn new(count: usize) -> Self {
        Self(watch::Sender::new(count))
    }

    pub fn tick(&self) {
        self.0.send_modify(|left| *left = left.saturating_sub(1));
    }

    /// Completes when no more than `left` remain.
    pub fn reaches(&self, left: usize) -> impl Future<Output = ()> + use<> {
        let mut count = self.0.subscribe();
        async move {
            let _ = count.wait_for(|count| *count <= left).await;
        }
    }
}
