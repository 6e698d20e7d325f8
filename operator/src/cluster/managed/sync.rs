//! Syncs a managed cluster's children with its spec, and reports the state of its brokers.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    time::Duration,
};

use k8s_openapi::{
    api::{
        apps::v1::Deployment,
        core::v1::{PersistentVolumeClaim, Secret, Service},
        policy::v1::PodDisruptionBudget,
    },
    jiff::Timestamp,
};
use kube::{Api, Client};
use serde_json::json;

use super::{
    autoscaler::Scalers,
    child::{Child, SyncError, split_transient},
    manifests::ManagedCluster,
    outbound::Outbound,
    rollout,
    secrets::{AdminSecret, TOKEN_KEY, database_url, tls_roots},
};
use crate::{
    broker::Endpoint,
    context::Context,
    kinds::Object,
    resources::cluster::{AppliedSecret, ClusterFields, ClusterSpec, SecretKeyRef},
    secrets::{certificates, required_value, token_in},
    status::{Fault, Reason},
};

type Cluster = Object<ClusterSpec>;

/// The observed state of a managed cluster's brokers.
pub struct ObservedBrokers {
    /// `Ok` when all brokers match the spec and are ready.
    pub progress: Result<(), Fault>,
    /// For how much longer the Service may not yet route to the newest pods.
    pub routing_delay_left: Option<Duration>,
    pub endpoint: Result<Endpoint, Fault>,
    pub fields: ClusterFields,
}

/// Applies the children that differ from the spec. The outer error is transient. The inner error is
/// a fault that stopped the sync before any child was written.
pub async fn sync_children(
    context: &Context,
    scalers: &Scalers,
    cluster: &Cluster,
) -> kube::Result<Result<ObservedBrokers, Fault>> {
    split_transient(try_sync_children(context, scalers, cluster).await)
}

async fn try_sync_children(
    context: &Context,
    scalers: &Scalers,
    cluster: &Cluster,
) -> Result<ObservedBrokers, SyncError> {
    let managed = ManagedCluster::new(cluster, &context.default_image)?;
    let mut children = Children::read(&context.runtime.kube, &managed).await?;
    let mut fields = cluster.status.fields.clone();
    let running = children.deployment.live.as_ref().and_then(|it| it.spec.replicas);
    let last = fields.desired_replicas.or(running.map(i32::unsigned_abs));
    let decision = scalers.decision(cluster, managed.spec, last);

    // Do not write a deleted cluster's children, because the garbage collector is removing them.
    let writes = !cluster.is_paused() && !cluster.is_deleted();
    let written = if writes {
        split_transient(children.apply(&managed, decision.replicas).await)?
    } else {
        Ok(())
    };
    let deployment = children.deployment.live.clone().unwrap_or_default();
    let progress = written.and_then(|()| rollout::progress(&deployment, &managed.selector()));
    if writes {
        (fields.desired_replicas, fields.limited_by) = (Some(decision.replicas), decision.limit);
        fields.bottleneck = decision.bottleneck;
        if progress.is_ok() {
            fields.secrets = children.secret_versions();
        }
    }
    let status = deployment.status.clone().unwrap_or_default();
    fields.replicas = Some(status.replicas.unwrap_or_default().unsigned_abs());
    fields.ready_replicas = Some(status.ready_replicas.unwrap_or_default().unsigned_abs());
    (fields.url, fields.selector) = (Some(managed.url()), Some(managed.selector()));
    let routing_delay_left = rollout::routing_delay_left(&deployment, Timestamp::now());
    Ok(ObservedBrokers {
        progress,
        routing_delay_left,
        endpoint: children.endpoint(&managed),
        fields,
    })
}

/// The children, and the user's Secrets that they refer to.
struct Children {
    admin: Child<Secret>,
    service: Child<Service>,
    deployment: Child<Deployment>,
    claim: Option<Child<PersistentVolumeClaim>>,
    budget: Option<Child<PodDisruptionBudget>>,
    database: Option<Secret>,
    database_ca: Option<Secret>,
    tls: Option<Secret>,
    /// The Secrets of alert channels and remotes, by name.
    outbound: BTreeMap<String, Option<Secret>>,
}

impl Children {
    /// Reads every child before any child is written, so that a name conflict leaves no
    /// half-created cluster.
    async fn read(kube: &Client, managed: &ManagedCluster<'_>) -> Result<Self, SyncError> {
        let (name, spec) = (&managed.name, managed.spec);
        let mut children = Self {
            admin: Child::read(kube, managed, &managed.admin_secret_name()).await?,
            service: Child::read(kube, managed, name).await?,
            deployment: Child::read(kube, managed, name).await?,
            claim: None,
            budget: None,
            database: None,
            database_ca: None,
            tls: None,
            outbound: BTreeMap::new(),
        };
        let secrets = Api::<Secret>::namespaced(kube.clone(), managed.namespace());
        if let Some(url) = spec.database_ref() {
            children.database = secrets.get_opt(&url.name).await?;
            children.budget = Some(Child::read(kube, managed, name).await?);
        } else {
            children.claim = Some(Child::read(kube, managed, &managed.claim_name()).await?);
        }
        if let Some(authority) = spec.database_ca_ref() {
            children.database_ca = secrets.get_opt(&authority.name).await?;
        }
        if let Some(name) = &spec.tls_secret_name {
            children.tls = secrets.get_opt(name).await?;
        }
        for (_, SecretKeyRef { name, .. }) in Outbound::of(spec).secrets {
            if let Entry::Vacant(entry) = children.outbound.entry(name) {
                let secret = secrets.get_opt(entry.key()).await?;
                entry.insert(secret);
            }
        }
        Ok(children)
    }

    /// Applies the Deployment last, because its pods need the admin Secret and the volume claim.
    async fn apply(
        &mut self,
        managed: &ManagedCluster<'_>,
        replicas: u32,
    ) -> Result<(), SyncError> {
        let admin = AdminSecret::of(self.admin.live.as_ref(), rand::random);
        self.admin.apply(managed.admin_secret(&admin)).await?;
        self.service.apply(managed.service()).await?;
        if let Some(budget) = &mut self.budget {
            budget.apply(managed.disruption_budget()).await?;
        }
        // An error of the claim, such as a refused resize, is returned last, so that it blocks no
        // other change.
        let mut claim_result = Ok(());
        if let Some(claim) = &mut self.claim {
            let live = claim.live.as_ref().map(|live| json!(live));
            claim_result = claim.apply(managed.claim(live.as_ref())).await;
        }
        // Check the Secrets before the Deployment is applied. New pods could not start with a
        // missing or invalid Secret, so the running pods are kept.
        self.token(managed)?;
        let mut values = Vec::new();
        if let Some(url) = managed.spec.database_ref() {
            values.push(database_url(self.database.as_ref(), url)?);
        }
        let database_ca = managed.spec.database_ca_ref();
        let database_ca =
            database_ca.map(|it| certificates(self.database_ca.as_ref(), &it.name, &it.key));
        // Brokers reload a renewed certificate themselves. Only a new certificate authority starts
        // a rollout, and the rollout tells the operator when to trust that authority.
        let authorities = [database_ca.transpose()?, self.roots(managed)?];
        values.extend(authorities.iter().flatten().map(Vec::as_slice));
        for (_, SecretKeyRef { name, key }) in Outbound::of(managed.spec).secrets {
            values.push(required_value(
                self.outbound.get(&name).and_then(Option::as_ref),
                &name,
                &key,
            )?);
        }
        let deployment = managed.deployment(replicas, &admin.fingerprint(&values));
        self.deployment.apply(deployment).await?;
        claim_result
    }

    fn token(&self, managed: &ManagedCluster) -> Result<String, Fault> {
        let token = SecretKeyRef { name: managed.admin_secret_name(), key: TOKEN_KEY.to_owned() };
        token_in(self.admin.live.as_ref(), &token)
    }

    fn roots(&self, managed: &ManagedCluster) -> Result<Option<Vec<u8>>, Fault> {
        let name = managed.spec.tls_secret_name.as_ref();
        name.map(|name| tls_roots(self.tls.as_ref(), name)).transpose()
    }

    fn secret_versions(&self) -> Vec<AppliedSecret> {
        let secrets = [&self.admin.live, &self.database, &self.database_ca, &self.tls];
        AppliedSecret::list(secrets.into_iter().chain(self.outbound.values()).flatten())
    }

    /// The endpoint uses the Service's cluster IP, which needs no DNS and cannot lead to another
    /// Service.
    fn endpoint(&self, managed: &ManagedCluster) -> Result<Endpoint, Fault> {
        let address =
            self.service.live.as_ref().and_then(|it| it.spec.as_ref()?.cluster_ip.as_ref());
        let address = address.and_then(|address| address.parse().ok()).ok_or_else(|| {
            let message = format!("Service {} does not exist or has no cluster IP", managed.name);
            Fault::new(Reason::BROKER_UNAVAILABLE, message)
        })?;
        Ok(Endpoint {
            url: managed.url(),
            token: Some(self.token(managed)?),
            address: Some((managed.host(), address)),
            roots: self.roots(managed).unwrap_or_default(),
            other_roots: None,
        })
    }
}
