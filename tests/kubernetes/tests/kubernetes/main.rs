//! The operator, between a real Kubernetes API server and real brokers.

/// Makes a test of each `async fn`, which plain `cargo test` leaves out.
macro_rules! kubernetes_tests {
    ($($name:ident),+ $(,)?) => {
        mod kube {$(
            #[tokio::test]
            #[ignore = "needs a Kubernetes control plane; use tests/run"]
            async fn $name() {
                super::$name().await;
            }
        )+}
    };
}

mod access;
mod channels;
mod chart;
mod chart_files;
mod chart_image;
mod chart_keda;
mod chart_values;
mod consumers;
mod convergence;
mod deletion;
mod election;
mod kubelet;
mod lifecycle;
mod managed;
mod manual;
mod modes;
mod operations;
mod operator;
mod pause;
mod process;
mod production;
mod quickstart;
mod site;
mod validation;
