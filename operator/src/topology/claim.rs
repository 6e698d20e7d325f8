//! Whether a resource may have its name in the broker, and the messages that come with it.

use rowmq_api::{Manager, Name, Named};

use super::{
    declared::{ADOPT, Declared, HAND_OVER, resource_of},
    inventory::Peers,
};
use crate::{
    kinds::Object,
    status::{Fault, Reason},
};

/// How a resource comes by its name.
#[derive(Debug, PartialEq, Eq)]
pub enum Claim {
    /// It is free, or is or was this resource's.
    Own,
    /// It has no manager, or is orphaned.
    Adopt,
    /// This manager has it, and has agreed to let go.
    TakeFrom(String),
}

/// `entry` is what the broker holds under `name`.
pub fn claim<S: Declared>(
    object: &Object<S>,
    name: &Name,
    entry: Option<&Named<S::Stored>>,
    peers: &Peers<S>,
) -> Result<Claim, Fault> {
    let claimant = Claimant { object, name, peers };
    match entry.and_then(|entry| entry.manager.as_ref()) {
        None => claimant.unmanaged(entry.is_some()),
        Some(Manager { name: manager, .. }) if *manager == object.manager() => Ok(Claim::Own),
        Some(Manager { name: manager, orphaned: true, .. }) => claimant.orphaned(manager),
        Some(Manager { name: manager, .. }) => claimant.managed(manager),
    }
}

struct Claimant<'a, S: Declared> {
    object: &'a Object<S>,
    name: &'a Name,
    peers: &'a Peers<'a, S>,
}

impl<S: Declared> Claimant<'_, S> {
    fn unmanaged(&self, exists: bool) -> Result<Claim, Fault> {
        let returning = self.object.has_applied(self.name);
        // After a wipe the name goes back to its owner, not to whoever asks first.
        if !returning && let Some(incumbent) = self.peers.incumbent(self.name) {
            return Err(self.taken(&incumbent.manager()));
        }
        match exists {
            false => Ok(Claim::Own),
            true if returning || self.object.adopts() => Ok(Claim::Adopt),
            true => Err(self.unwanted("exists in the broker without a manifest")),
        }
    }

    fn orphaned(&self, manager: &str) -> Result<Claim, Fault> {
        let (own, overseer) = (self.object.own_namespace(), self.peers.cluster.own_namespace());
        let theirs = resource_of::<S>(manager).map(|(namespace, _)| namespace);
        if theirs != Some(own) && own != overseer && !self.is_heir_of(manager) {
            let what = format!(
                "was retained by {manager}. Choose another spec.name, or have that namespace or \
                 {overseer} adopt it and set the annotation {HAND_OVER}={own}"
            );
            return Err(self.fault(Reason::CONSENT_NEEDED, &what));
        }
        if !self.object.adopts() {
            return Err(self.unwanted(&format!("was retained by {manager}")));
        }
        Ok(Claim::Adopt)
    }

    fn managed(&self, manager: &str) -> Result<Claim, Fault> {
        // Two resources that each offer the data to the other must not pass it back and forth.
        if !self.is_heir_of(manager) || self.object.heir().is_some() {
            return Err(self.taken(manager));
        }
        if !self.object.adopts() {
            return Err(self.unwanted(&format!("is offered by {manager}")));
        }
        Ok(Claim::TakeFrom(manager.to_owned()))
    }

    fn is_heir_of(&self, manager: &str) -> bool {
        let giver = self.peers.behind(manager, self.name);
        giver.is_some_and(|giver| giver.heir() == Some(self.object.own_namespace()))
    }

    fn taken(&self, manager: &str) -> Fault {
        let remedy = match self.object.heir() {
            Some(_) => "After a handover, delete this resource; the data stays".to_owned(),
            None => format!(
                "Choose another spec.name, or have that resource annotated with {HAND_OVER}={}",
                self.object.own_namespace()
            ),
        };
        self.fault(Reason::NAME_TAKEN, &format!("belongs to {manager}. {remedy}"))
    }

    fn unwanted(&self, state: &str) -> Fault {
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

    fn judge(topic: &Topic, entry: Entry, others: &[Topic]) -> Result<Claim, Reason> {
        let cluster = cluster();
        claim(topic, &name("orders"), entry.as_ref(), &peers(&cluster, others))
            .map_err(|fault| fault.reason)
    }

    fn adopting(namespace: &str) -> Topic {
        annotated(orders(namespace), ADOPT, "true")
    }

    #[test]
    fn a_free_name_and_what_was_its_own_need_no_annotation() {
        for entry in [None, managed("Topic/shop/orders"), orphaned("Topic/shop/orders")] {
            assert_eq!(judge(&orders("shop"), entry, &[]), Ok(Claim::Own));
        }
    }

    #[test]
    fn other_data_needs_the_annotation() {
        for entry in [unmanaged(), orphaned("Topic/shop/renamed")] {
            assert_eq!(judge(&orders("shop"), entry.clone(), &[]), Err(Reason::ADOPTION_NEEDED));
            assert_eq!(judge(&adopting("shop"), entry, &[]), Ok(Claim::Adopt));
        }
    }

    #[test]
    fn what_another_namespace_retained_needs_consent_or_the_clusters_owner() {
        for manager in ["Topic/shop/orders", "terraform"] {
            let by = |namespace| judge(&adopting(namespace), orphaned(manager), &[]);
            assert_eq!((by("bank"), by("infra")), (Err(Reason::CONSENT_NEEDED), Ok(Claim::Adopt)));
        }
    }

    #[test]
    fn a_handover_takes_both_sides() {
        let held = || managed("Topic/shop/orders");
        let giver = [annotated(orders("shop"), HAND_OVER, "bank")];
        let taken = Ok(Claim::TakeFrom("Topic/shop/orders".to_owned()));
        assert_eq!(judge(&adopting("bank"), held(), &giver), taken);
        assert_eq!(judge(&orders("bank"), held(), &giver), Err(Reason::ADOPTION_NEEDED));
        assert_eq!(judge(&adopting("infra"), held(), &giver), Err(Reason::NAME_TAKEN));
        assert_eq!(judge(&adopting("bank"), held(), &[orders("shop")]), Err(Reason::NAME_TAKEN));
        let giving_back = annotated(adopting("bank"), HAND_OVER, "shop");
        assert_eq!(judge(&giving_back, held(), &giver), Err(Reason::NAME_TAKEN));
    }

    #[test]
    fn after_a_wipe_the_name_goes_back_to_its_owner() {
        let owner = [applied(orders("shop"))];
        assert_eq!(judge(&owner[0], unmanaged(), &owner), Ok(Claim::Adopt));
        for entry in [None, unmanaged()] {
            assert_eq!(judge(&adopting("bank"), entry, &owner), Err(Reason::NAME_TAKEN));
        }
    }
}
