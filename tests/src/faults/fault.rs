//! The faults and changes of a trial, and the order in which they strike.

use clap::ValueEnum;
use rand::{rngs::StdRng, seq::SliceRandom};

use crate::{Dialect, Product};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Fault {
    KillBroker,
    /// With SIGSTOP, for longer than a lease
    FreezeBroker,
    /// A broker's own clock
    SkewClock,
    CutClients,
    StallClients,
    /// The broker carries a request out, and the client never hears of it
    LoseAnswer,
    CrashDatabase,
    /// The same, but no connection is told, as when a host loses its power
    CrashDatabaseSilently,
    CutDatabase,
    StallDatabase,
    /// Between a commit and its answer
    CutAtCommit,
    StallAtCommit,
    /// Another program holds SQLite's file
    LockFile,
    /// The server is read-only until every broker says that it is not ready
    RefuseWrites,
    /// To a new synchronous standby of PostgreSQL
    FailOver,
    /// The database's clock
    StepClockForward,
    StepClockBack,
    ChangeFilter,
    /// While messages wait for a retry
    ShortenTtl,
    LengthenTtl,
    /// A pause, a limit on the messages in flight and a rate limit
    ChangeLimits,
    /// A subscription is removed and added again
    Resubscribe,
    RecreateGroup,
    /// A broker of the last release is replaced. [`Versions`] decides when.
    #[value(skip)]
    Upgrade,
}

/// Which programs the brokers run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Versions {
    /// They start as the last release, and are upgraded one at a time
    Upgraded,
    /// Only the working tree's
    Current,
    /// Only the last release's
    Released,
}

impl Fault {
    /// SQLite has no network and no server, and its clock is its broker's.
    pub fn fits(self, dialect: Dialect) -> bool {
        use Fault::*;
        match self {
            // Go reads the clock without libc, so the harness cannot step it.
            StepClockForward | StepClockBack => dialect.product() != Some(Product::TiDb),
            LockFile => dialect == Dialect::Sqlite,
            FailOver => dialect == Dialect::Postgres,
            SkewClock
            | CrashDatabase
            | CrashDatabaseSilently
            | CutDatabase
            | StallDatabase
            | CutAtCommit
            | StallAtCommit
            | RefuseWrites => dialect != Dialect::Sqlite,
            _ => true,
        }
    }

    /// Whether no broker can write to the database while it lasts.
    pub(super) fn is_outage(self) -> bool {
        use Fault::*;
        matches!(
            self,
            CrashDatabase
                | CrashDatabaseSilently
                | StallDatabase
                | LockFile
                | RefuseWrites
                | FailOver
        )
    }

    /// The last release is known to break a promise under these, whatever the other brokers do.
    fn defeats_the_release(self) -> bool {
        use Fault::*;
        matches!(self, RefuseWrites | StepClockBack | ChangeFilter | ShortenTtl | LengthenTtl)
    }
}

/// Gives each fault once in a random order, again and again, with the upgrades in between.
pub(super) struct Schedule {
    faults: Vec<Fault>,
    /// Those that this round has yet to give.
    pending: Vec<Fault>,
    upgrades_left: usize,
    between_upgrades: u32,
    until_upgrade: u32,
}

impl Schedule {
    pub fn new(faults: Vec<Fault>, upgrades: usize, between_upgrades: u32) -> Self {
        assert!(!faults.is_empty(), "none of the chosen faults fits this database");
        let pending = Vec::new();
        Self { faults, pending, upgrades_left: upgrades, between_upgrades, until_upgrade: 1 }
    }

    /// While a broker of the last release is live, it holds back what would defeat that broker.
    pub fn next(&mut self, dice: &mut StdRng) -> Fault {
        if self.pending.is_empty() {
            self.pending.clone_from(&self.faults);
            self.pending.shuffle(dice);
        }
        let is_mixed = self.upgrades_left > 0;
        match self.pending.iter().position(|it| !(is_mixed && it.defeats_the_release())) {
            Some(index) if !is_mixed || self.until_upgrade > 0 => {
                self.until_upgrade = self.until_upgrade.saturating_sub(1);
                self.pending.remove(index)
            }
            _ => {
                self.upgrades_left -= 1;
                self.until_upgrade = self.between_upgrades;
                Fault::Upgrade
            }
        }
    }

    pub fn is_between_rounds(&self) -> bool {
        self.pending.is_empty() && self.upgrades_left == 0
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn a_round_has_each_fault_once_and_spares_the_last_release() {
        for seed in 0..20 {
            let (all, mut dice) = (Fault::value_variants(), StdRng::seed_from_u64(seed));
            let mut schedule = Schedule::new(all.to_vec(), 3, 2);
            let mut round = vec![schedule.next(&mut dice)];
            while !schedule.is_between_rounds() {
                round.push(schedule.next(&mut dice));
            }
            let last_upgrade = round.iter().rposition(|it| *it == Fault::Upgrade).unwrap();
            assert!(!round[..last_upgrade].iter().any(|it| it.defeats_the_release()), "{round:?}");
            round.sort();
            assert_eq!(round, [all, &[Fault::Upgrade; 3]].concat());
        }
    }
}
