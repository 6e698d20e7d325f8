//! What a Pod's status says of its one container.

use std::net::Ipv4Addr;

use jiff::Timestamp;
use k8s_openapi::api::core::v1::Container;
use serde_json::{Value, json};

#[derive(Clone, Copy)]
pub enum State<'a> {
    Waiting {
        message: &'a str,
    },
    Running {
        ready: bool,
    },
    /// It has ended and will be started again.
    Crashed {
        code: i32,
    },
    Ended {
        code: i32,
    },
}

pub fn of(container: &Container, address: Ipv4Addr, restarts: u32, state: State) -> Value {
    let now = format!("{:.0}", Timestamp::now());
    let waiting = |reason, message| json!({"waiting": {"reason": reason, "message": message}});
    let (phase, detail) = match state {
        State::Waiting { message } => {
            let phase = if restarts == 0 { "Pending" } else { "Running" };
            (phase, waiting("CreateContainerConfigError", message.to_owned()))
        }
        State::Running { .. } => ("Running", json!({"running": {"startedAt": now}})),
        State::Crashed { code } => {
            ("Running", waiting("CrashLoopBackOff", format!("it exited with code {code}")))
        }
        State::Ended { code } => {
            let phase = if code == 0 { "Succeeded" } else { "Failed" };
            (phase, json!({"terminated": {"exitCode": code, "finishedAt": now}}))
        }
    };
    let ready = matches!(state, State::Running { ready: true });
    let truth = if ready { "True" } else { "False" };
    let condition = |kind| json!({"type": kind, "status": truth, "lastTransitionTime": now});
    json!({
        "phase": phase,
        "podIP": address,
        "podIPs": [{"ip": address}],
        "conditions": [condition("ContainersReady"), condition("Ready")],
        "containerStatuses": [{
            "name": container.name,
            "image": container.image,
            "imageID": "",
            "ready": ready,
            "restartCount": restarts,
            "state": detail,
        }],
    })
}
