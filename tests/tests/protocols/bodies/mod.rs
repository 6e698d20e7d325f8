//! Requests whose body is not one plain JSON document.

mod cloud_events;
mod lines;
mod packed;
mod raw;

use reqwest::Method;
use rowmq_tests::Answer;

use crate::rig::Rig;

const RAW: &str = "/v1/topics/orders/raw";
const MESSAGES: &str = "/v1/topics/orders/messages";

async fn post(
    rig: &Rig,
    path: &str,
    headers: &[(&'static str, &str)],
    body: impl Into<Vec<u8>>,
) -> Answer {
    let http = headers
        .iter()
        .fold(rig.http().clone(), |http, (name, value)| http.with_header(name, value));
    http.send(Method::POST, path, body).await
}
