//! Processor time from /proc, which includes the threads and the children that have ended.

use std::fs;

use rowmq_tests::Process;

/// Linux counts in hundredths of a second on every architecture that RowMQ is built for.
const TICKS_PER_SECOND: f64 = 100.0;

struct Stat {
    id: u32,
    parent: u32,
    own_seconds: f64,
    ended_children_seconds: f64,
}

/// The seconds that these processes and their children have had. PostgreSQL has a child for each
/// connection.
pub fn seconds_of<'a>(processes: impl IntoIterator<Item = &'a Process>) -> f64 {
    let ids: Vec<_> = processes.into_iter().map(Process::id).collect();
    let folders = fs::read_dir("/proc").expect("listing /proc").flatten();
    folders
        .filter_map(|folder| stat(folder.file_name().to_str()?.parse().ok()?))
        .filter(|it| ids.contains(&it.id) || ids.contains(&it.parent))
        .map(|it| it.own_seconds + it.ended_children_seconds)
        .sum()
}

/// The seconds of the programs that this one has run to their end.
pub fn seconds_of_ended_children() -> f64 {
    stat(std::process::id()).expect("this program's own figures").ended_children_seconds
}

fn stat(id: u32) -> Option<Stat> {
    let text = fs::read_to_string(format!("/proc/{id}/stat")).ok()?;
    // The second field is a name in brackets, which may hold spaces.
    let from_third: Vec<_> = text.rsplit_once(") ")?.1.split(' ').collect();
    let field = |number: usize| from_third.get(number - 3)?.parse::<u32>().ok();
    let seconds = |number| Some(f64::from(field(number)?) / TICKS_PER_SECOND);
    Some(Stat {
        id,
        parent: field(4)?,
        own_seconds: seconds(14)? + seconds(15)?,
        ended_children_seconds: seconds(16)? + seconds(17)?,
    })
}
