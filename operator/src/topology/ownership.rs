//! Decides whether a resource may own a name in the broker, and so the messages under that name.

use rowmq_api::{Manager, Name, Named};

use super::peers::Peers;
use crate::{
    broker::Ownership,
    kinds::Object,
    resources::{ADOPT, BrokerResource, HAND_OVER, resource_of},
    status::{Fault, Reason},
};

/// Decides how `object` may own `name`. `entry` is what the broker stores under `name`.
pub fn check_ownership<S: BrokerResource>(
    object: &Object<S>,
    name: &Name,
    entry: Option<&Named<S::Stored>>,
    peers: &Peers<S>,
) -> Result<Ownership, Fault> {
    let check = OwnershipCheck { object, name, peers };
    match entry.and_then(|entry| entry.manager.as_ref()) {
        None => check.unmanaged(entry.is_some()),
        Some(Manager { name: manager, .. }) if *manager == object.manager() => Ok(Ownership::Own),
        Some(Manager { name: manager, orphaned: true, .. }) => check.orphaned(manager),
        Some(Manager { name: manager, .. }) => check.managed(manager),
    }
}

struct OwnershipCheck<'a, S: BrokerResource> {
    object: &'a Object<S>,
    name: &'a Name,
    peers: &'a Peers<'a, S>,
}

impl<S: BrokerResource> OwnershipCheck<'_, S> {
    fn unmanaged(&self, exists: bool) -> Result<Ownership, Fault> {
        let was_owner = self.object.has_applied(self.name);
        // After the database is emptied, the name goes back to its previous owner and not to the
        // first resource that asks.
        if !was_owner && let Some(previous_owner) = self.peers.previous_owner(self.name) {
            return Err(self.name_taken(&previous_owner.manager()));
        }
        match exists {
            false => Ok(Ownership::Own),
            true if was_owner || self.object.adopts() => Ok(Ownership::Adopt),
            true => Err(self.adoption_needed("exists in the broker without a manifest")),
        }
    }

    fn orphaned(&self, manager: &str) -> Result<Ownership, Fault> {
        let (own, cluster_namespace) =
            (self.object.own_namespace(), self.peers.cluster.own_namespace());
        let theirs = resource_of::<S>(manager).map(|owner| owner.namespace);
        if theirs != Some(own) && own != cluster_namespace && !self.is_offered_by(manager) {
            let what = format!(
                "was retained by {manager}. Choose another spec.name, or have that namespace or \
                 {cluster_namespace} adopt it and set the annotation {HAND_OVER}={own}"
            );
            return Err(self.fault(Reason::CONSENT_NEEDED, &what));
        }
        if !self.object.adopts() {
            return Err(self.adoption_needed(&format!("was retained by {manager}")));
        }
        Ok(Ownership::Adopt)
    }

    fn managed(&self, manager: &str) -> Result<Ownership, Fault> {
        // A resource that offers a handover takes nothing. Otherwise two resources that offer the
        // data to each other would pass it back and forth.
        if !self.is_offered_by(manager) || self.object.hand_over_to().is_some() {
            return Err(self.name_taken(manager));
        }
        if !self.object.adopts() {
            return Err(self.adoption_needed(&format!("is offered by {manager}")));
        }
        Ok(Ownership::TakeFrom(manager.to_owned()))
    }

    fn is_offered_by(&self, manager: &str) -> bool {
        let giver = self.peers.find_by_manager(manager, self.name);
        giver.is_some_and(|giver| giver.hand_over_to() == Some(self.object.own_namespace()))
    }

    fn name_taken(&self, manager: &str) -> Fault {
        let remedy = match self.object.hand_over_to() {
            Some(_) => "After a handover, delete this resource; the data stays".to_owned(),
            None => format!(
                "Choose another spec.name, or have that resource annotated with {HAND_OVER}={}",
                self.object.own_namespace()
            ),
        };
        self.fault(Reason::NAME_TAKEN, &format!("belongs to {manager}. {remedy}"))
    }

    fn adoption_needed(&self, state: &str) -> Fault {
        let remedy = format!("To take it over, annotate this resource with {ADOPT}=true");
        self.fault(Reason::ADOPTION_NEEDED, &format!("{state}. {remedy}"))
    }

    fn fault(&self, reason: Reason, what: &str) -> Fault {
        Fault::new(reason, format!("The {} {} {what}", S::STORED_AS, self.name))
    }
}

#[cfg(test)]
mod tests {
    use rowmq_api::resource::TopicResource;

    use super::*;
    use crate::topology::fixtures::*;

    type Topic = Object<TopicResource>;

    fn ownership(topic: &Topic, entry: Entry, others: &[Topic]) -> Result<Ownership, Reason> {
        let cluster = cluster();
        check_ownership(topic, &name("orders"), entry.as_ref(), &peers(&cluster, others))
            .map_err(|fault| fault.reason)
    }

    fn adopting(namespace: &str) -> Topic {
        annotated(orders(namespace), ADOPT, "true")
    }

    #[test]
    fn a_free_name_and_what_was_its_own_need_no_annotation() {
        for entry in [None, managed("Topic/shop/orders"), orphaned("Topic/shop/orders")] {
            assert_eq!(ownership(&orders("shop"), entry, &[]), Ok(Ownership::Own));
        }
    }

    #[test]
    fn other_data_needs_the_annotation() {
        for entry in [unmanaged(), orphaned("Topic/shop/renamed")] {
            assert_eq!(
                ownership(&orders("shop"), entry.clone(), &[]),
                Err(Reason::ADOPTION_NEEDED)
            );
            assert_eq!(ownership(&adopting("shop"), entry, &[]), Ok(Ownership::Adopt));
        }
    }

    #[test]
    fn what_another_namespace_retained_needs_consent_or_the_clusters_owner() {
        for manager in ["Topic/shop/orders", "terraform"] {
            let by = |namespace| ownership(&adopting(namespace), orphaned(manager), &[]);
            assert_eq!(
                (by("bank"), by("infra")),
                (Err(Reason::CONSENT_NEEDED), Ok(Ownership::Adopt))
            );
        }
    }

    #[test]
    fn a_handover_takes_both_sides() {
        let entry = || managed("Topic/shop/orders");
        let giver = [annotated(orders("shop"), HAND_OVER, "bank")];
        let name_taken = Ok(Ownership::TakeFrom("Topic/shop/orders".to_owned()));
        assert_eq!(ownership(&adopting("bank"), entry(), &giver), name_taken);
        assert_eq!(ownership(&orders("bank"), entry(), &giver), Err(Reason::ADOPTION_NEEDED));
        assert_eq!(ownership(&adopting("infra"), entry(), &giver), Err(Reason::NAME_TAKEN));
        assert_eq!(
            ownership(&adopting("bank"), entry(), &[orders("shop")]),
            Err(Reason::NAME_TAKEN)
        );
        let giving_back = annotated(adopting("bank"), HAND_OVER, "shop");
        assert_eq!(ownership(&giving_back, entry(), &giver), Err(Reason::NAME_TAKEN));
    }

    #[test]
    fn in_an_emptied_database_the_name_goes_back_to_its_owner() {
        let owner = [applied(orders("shop"))];
        assert_eq!(ownership(&owner[0], unmanaged(), &owner), Ok(Ownership::Adopt));
        for entry in [None, unmanaged()] {
            assert_eq!(ownership(&adopting("bank"), entry, &owner), Err(Reason::NAME_TAKEN));
        }
    }
}
