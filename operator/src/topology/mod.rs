//! The controllers of topics, consumer groups, their policies, and tokens.
//!
//! A reconciler applies one resource to its broker, if the resource is allowed to. An audit checks
//! a whole broker: it handles objects that have lost their resource or their access, and enqueues
//! the resources that have drifted.
//!
//! | Modules | Job |
//! |---|---|
//! | `plan`, `ownership`, `access`, `peers`, `token_secret`, `drift` | Decide what to do. No I/O |
//! | `reconcile`, `token`, `audit` | Read the broker and Kubernetes, and carry the decisions out |
//! | `audit_loop` | Runs the requested audits |

mod access;
mod audit;
mod audit_loop;
mod drift;
#[cfg(test)]
mod fixtures;
mod ownership;
mod peers;
mod plan;
mod reconcile;
mod token;
mod token_secret;

use std::sync::Arc;

use k8s_openapi::api::core::v1::Secret;
use kube::core::PartialObjectMeta;
use reconcile::{reconcile_policy, reconcile_topic_or_group};
use rowmq_api::resource::TokenResource;
use token::reconcile_token;

use crate::{
    broker::Routes,
    context::{Context, Informers, Topology},
    kinds::Key,
    resources::{BrokerResource, TopicOrGroup},
    runtime::Informer,
};

/// Keeps the caches current, and watches the tokens' Secrets, forever.
pub async fn watch(context: &Context) {
    let Topology { topics, groups, tokens, token_hashes, .. } = &context.topology;
    let token_changed = |key: &Key<TokenResource>| {
        if tokens.store.get(key).is_none() {
            token_hashes.lock().remove(key);
        }
        request_audit_for(context, tokens, key);
    };
    let secret_changed = |secret: Option<&PartialObjectMeta<Secret>>| {
        tokens.enqueue_where(|token| {
            secret.is_none_or(|secret| {
                token.metadata.namespace == secret.metadata.namespace
                    && Some(token.secret_name()) == secret.metadata.name
            })
        });
    };
    tokio::join!(
        watch_with_policies(context, topics),
        watch_with_policies(context, groups),
        tokens.watch(token_changed),
        context.runtime.watch_uncached(None, secret_changed),
    );
}

async fn watch_with_policies<S: TopicOrGroup>(context: &Context, informers: &Informers<S>) {
    let Informers { resources, policies } = informers;
    let enqueue_users = |policy: &Key<S::Policy>| {
        resources.enqueue_where(|user| user.policy_key().as_ref() == Some(policy));
    };
    let audit = |user: &Key<S>| request_audit_for(context, resources, user);
    tokio::join!(resources.watch(audit), policies.watch(enqueue_users));
}

/// Requests an audit of the changed resource's cluster. The cluster of a deleted resource is
/// unknown, so all clusters are then audited.
fn request_audit_for<S: BrokerResource>(
    context: &Context,
    informer: &Informer<S>,
    changed: &Key<S>,
) {
    let (audits, clusters) = (&context.topology.audits, &context.clusters.informer.store);
    match informer.store.get(changed) {
        Some(object) => audits.request(object.cluster_key()),
        None => audits.request(clusters.state().iter().map(|cluster| cluster.key())),
    }
}

/// Reconciles until the operator stops.
pub async fn run(context: &Arc<Context>) {
    let token = |token| reconcile_token(context.clone(), token);
    tokio::join!(
        run_with_policies(context, |all| &all.topics),
        run_with_policies(context, |all| &all.groups),
        context.runtime.run_controller(&context.topology.tokens, token),
        audit_loop::run(context),
    );
}

async fn run_with_policies<S: TopicOrGroup + Routes>(
    context: &Arc<Context>,
    informers: fn(&Topology) -> &Informers<S>,
) {
    let reconcile = |object| {
        let context = context.clone();
        async move {
            let informers = informers(&context.topology);
            reconcile_topic_or_group(&context, informers, object).await
        }
    };
    let (runtime, Informers { resources, policies }) =
        (&context.runtime, informers(&context.topology));
    tokio::join!(
        runtime.run_controller(resources, reconcile),
        runtime.run_controller(policies, reconcile_policy)
    );
}
