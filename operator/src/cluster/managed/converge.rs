//! Brings a managed cluster's children in line with its spec, and says what they amount to.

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
    child::{Child, Stop, sift},
    children::Blueprint,
    outbound::Outbound,
    rollout,
    secrets::{Admin, TOKEN_KEY, certificates, database_url, required, tls_roots},
};
use crate::{
    cluster::{
        ClusterSpec,
        broker::Endpoint,
        fields::{AppliedSecret, ClusterFields},
        kind::SecretKeyRef,
        secret::token_in,
    },
    kinds::Object,
    operator::Context,
    status::{Fault, Reason},
};

type Cluster = Object<ClusterSpec>;

/// A managed cluster's brokers, as they are now.
pub struct Fleet {
    /// `Ok` once all of them are as the spec says, and ready.
    pub progress: Result<(), Fault>,
    /// The Service may not lead to the newest pods for this long.
    pub fresh_for: Option<Duration>,
    pub endpoint: Result<Endpoint, Fault>,
    pub fields: ClusterFields,
}

/// The inner error is a fault that kept the operator from every child.
pub async fn converge(context: &Context, cluster: &Cluster) -> kube::Result<Result<Fleet, Fault>> {
    sift(tend(context, cluster).await)
}

async fn tend(context: &Context, cluster: &Cluster) -> Result<Fleet, Stop> {
    let blueprint = Blueprint::new(cluster, &context.clusters.default_image)?;
    let mut family = Family::read(&context.runtime.kube, &blueprint).await?;
    let mut fields = cluster.status.fields.clone();
    let running = family.deployment.live.as_ref().and_then(|it| it.spec.replicas);
    let last = fields.desired_replicas.or(running.map(i32::unsigned_abs));
    let choice = context.clusters.scalers.choice(cluster, blueprint.spec, last);

    // The garbage collector is at work on a deleted cluster's children.
    let writes = !cluster.is_paused() && !cluster.is_deleted();
    let written =
        if writes { sift(family.apply(&blueprint, choice.replicas).await)? } else { Ok(()) };
    let deployment = family.deployment.live.clone().unwrap_or_default();
    let progress = written.and_then(|()| rollout::progress(&deployment, &blueprint.selector()));
    if writes {
        (fields.desired_replicas, fields.limited_by) = (Some(choice.replicas), choice.limit);
        if progress.is_ok() {
            fields.secrets = family.secret_versions();
        }
    }
    let status = deployment.status.clone().unwrap_or_default();
    fields.replicas = Some(status.replicas.unwrap_or_default().unsigned_abs());
    fields.ready_replicas = Some(status.ready_replicas.unwrap_or_default().unsigned_abs());
    (fields.url, fields.selector) = (Some(blueprint.url()), Some(blueprint.selector()));
    let fresh_for = rollout::fresh_for(&deployment, Timestamp::now());
    Ok(Fleet { progress, fresh_for, endpoint: family.endpoint(&blueprint), fields })
}

/// The children, and the user's Secrets that they refer to.
struct Family {
    admin: Child<Secret>,
    service: Child<Service>,
    deployment: Child<Deployment>,
    claim: Option<Child<PersistentVolumeClaim>>,
    budget: Option<Child<PodDisruptionBudget>>,
    database: Option<Secret>,
    database_ca: Option<Secret>,
    tls: Option<Secret>,
    /// Those of alert channels and remotes, by name.
    outbound: BTreeMap<String, Option<Secret>>,
}

impl Family {
    /// All are read before any is written, so a name that is taken leaves nothing half made.
    async fn read(kube: &Client, blueprint: &Blueprint<'_>) -> Result<Self, Stop> {
        let (name, spec) = (&blueprint.name, blueprint.spec);
        let mut family = Self {
            admin: Child::read(kube, blueprint, &blueprint.admin_secret_name()).await?,
            service: Child::read(kube, blueprint, name).await?,
            deployment: Child::read(kube, blueprint, name).await?,
            claim: None,
            budget: None,
            database: None,
            database_ca: None,
            tls: None,
            outbound: BTreeMap::new(),
        };
        let secrets = Api::<Secret>::namespaced(kube.clone(), blueprint.namespace());
        if let Some(url) = spec.database_ref() {
            family.database = secrets.get_opt(&url.name).await?;
            family.budget = Some(Child::read(kube, blueprint, name).await?);
        } else {
            family.claim = Some(Child::read(kube, blueprint, &blueprint.claim_name()).await?);
        }
        if let Some(authority) = spec.database_ca_ref() {
            family.database_ca = secrets.get_opt(&authority.name).await?;
        }
        if let Some(name) = &spec.tls_secret_name {
            family.tls = secrets.get_opt(name).await?;
        }
        for (_, SecretKeyRef { name, .. }) in Outbound::of(spec).secrets {
            if let Entry::Vacant(entry) = family.outbound.entry(name) {
                let secret = secrets.get_opt(entry.key()).await?;
                entry.insert(secret);
            }
        }
        Ok(family)
    }

    async fn apply(&mut self, blueprint: &Blueprint<'_>, replicas: u32) -> Result<(), Stop> {
        let admin = Admin::of(self.admin.live.as_ref(), rand::random);
        self.admin.apply(blueprint.admin_secret(&admin)).await?;
        self.service.apply(blueprint.service()).await?;
        if let Some(budget) = &mut self.budget {
            budget.apply(blueprint.disruption_budget()).await?;
        }
        // A claim that cannot grow is reported last, so that it holds up no other change.
        let mut claimed = Ok(());
        if let Some(claim) = &mut self.claim {
            let live = claim.live.as_ref().map(|live| json!(live));
            claimed = claim.apply(blueprint.claim(live.as_ref())).await;
        }
        // Pods could not start on a Secret that is amiss, so those that run are left alone.
        self.token(blueprint)?;
        let mut values = Vec::new();
        if let Some(url) = blueprint.spec.database_ref() {
            values.push(database_url(self.database.as_ref(), url)?);
        }
        let database_ca = blueprint.spec.database_ca_ref();
        let database_ca =
            database_ca.map(|it| certificates(self.database_ca.as_ref(), &it.name, &it.key));
        // Brokers load a renewed certificate themselves. Only a new authority rolls them, which
        // tells the operator when to trust it.
        let authorities = [database_ca.transpose()?, self.roots(blueprint)?];
        values.extend(authorities.iter().flatten().map(Vec::as_slice));
        for (_, SecretKeyRef { name, key }) in Outbound::of(blueprint.spec).secrets {
            values.push(required(self.outbound.get(&name).and_then(Option::as_ref), &name, &key)?);
        }
        let deployment = blueprint.deployment(replicas, &admin.fingerprint(&values));
        self.deployment.apply(deployment).await?;
        claimed
    }

    fn token(&self, blueprint: &Blueprint) -> Result<String, Fault> {
        let token = SecretKeyRef { name: blueprint.admin_secret_name(), key: TOKEN_KEY.to_owned() };
        token_in(self.admin.live.as_ref(), &token)
    }

    fn roots(&self, blueprint: &Blueprint) -> Result<Option<Vec<u8>>, Fault> {
        let name = blueprint.spec.tls_secret_name.as_ref();
        name.map(|name| tls_roots(self.tls.as_ref(), name)).transpose()
    }

    fn secret_versions(&self) -> Vec<AppliedSecret> {
        let secrets = [&self.admin.live, &self.database, &self.database_ca, &self.tls];
        AppliedSecret::each_of(secrets.into_iter().chain(self.outbound.values()).flatten())
    }

    /// By the Service's cluster IP, which takes no DNS and can lead to no other Service.
    fn endpoint(&self, blueprint: &Blueprint) -> Result<Endpoint, Fault> {
        let address =
            self.service.live.as_ref().and_then(|it| it.spec.as_ref()?.cluster_ip.as_ref());
        let address = address.and_then(|address| address.parse().ok()).ok_or_else(|| {
            let message = format!("Service {} does not exist or has no cluster IP", blueprint.name);
            Fault::new(Reason::BROKER_UNAVAILABLE, message)
        })?;
        Ok(Endpoint {
            url: blueprint.url(),
            token: Some(self.token(blueprint)?),
            address: Some((blueprint.host(), address)),
            roots: self.roots(blueprint).unwrap_or_default(),
            other_roots: None,
        })
    }
}
