use std::{collections::HashMap, fs, path::Path};

use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::{
    Files, Log, Record,
    log::ResendResult,
    window::{Progress, Window},
};

fn open(folder: &Path, max_bytes: u64) -> Log {
    Log::open(Files::lock(folder).unwrap().unwrap(), max_bytes).unwrap()
}

fn record(topic: &str, may_be_stored: bool, numbers: impl IntoIterator<Item = u32>) -> Record {
    let messages: Vec<_> = numbers.into_iter().map(|number| number.to_string()).collect();
    Record { topic: topic.parse().unwrap(), key: messages[0].clone(), may_be_stored, messages }
}

fn drain(log: &mut Log) -> Vec<String> {
    let mut sent = Vec::new();
    while let Some(part) = log.next_part().unwrap() {
        log.record_result(&part, &ResendResult::Stored).unwrap();
        sent.extend(part.messages);
    }
    sent
}

#[test]
fn a_topics_records_are_merged_unless_they_may_be_stored() {
    let records = [("a", false), ("b", false), ("a", false), ("a", true), ("a", false)];
    let records = records.iter().zip(0..).map(|(&(topic, may), n)| record(topic, may, [n]));
    let (window, mut progress) = (Window::new(records.collect()), Progress::default());
    let mut parts = Vec::new();
    while let Some(part) = window.part(progress) {
        progress = progress.after(&part);
        parts.push(part);
    }
    assert_eq!(
        Vec::from_iter(parts.iter().map(|it| it.messages.join(" "))),
        ["0 2", "1", "3", "4"]
    );
    assert_eq!(parts[2].key, "3");
}

#[test]
fn a_write_that_is_torn_anywhere_costs_only_its_own_record() {
    let [first, torn] = [1, 2].map(|number| record("t", false, [number]).to_line().unwrap());
    for length in (0..torn.len()).step_by(7).chain([torn.len() - 1]) {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("000000000001.spool"), [&first, &torn[..length]].concat())
            .unwrap();
        let mut log = open(folder.path(), 1 << 20);
        assert!(log.append(&record("t", false, [3])).unwrap());
        assert_eq!(log.stats.waiting, 2);
        assert_eq!(drain(&mut log), ["1", "3"]);
        assert_eq!(log.stats.rejected, u64::from(length > 0));
    }
}

#[test]
fn damage_within_a_window_that_is_half_sent_loses_no_other_record() {
    let folder = tempfile::tempdir().unwrap();
    let mut log = open(folder.path(), 1 << 20);
    for (topic, number) in [("a", 1), ("b", 2), ("c", 3)] {
        log.append(&record(topic, false, [number])).unwrap();
    }
    let first = log.next_part().unwrap().unwrap();
    log.record_result(&first, &ResendResult::Stored).unwrap();
    drop(log);
    let segment = folder.path().join("000000000001.spool");
    fs::write(&segment, fs::read_to_string(&segment).unwrap().replace("[\"1", "[\"7")).unwrap();
    assert_eq!(drain(&mut open(folder.path(), 1 << 20)), ["2", "3"]);
}

/// The broker here honours idempotency keys, and refuses any request with a multiple of seven.
#[test]
fn crashes_at_any_step_neither_lose_nor_repeat_nor_reorder() {
    for seed in 0..3 {
        let (folder, mut random) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(seed));
        let (mut log, mut next) = (open(folder.path(), 2000), 1);
        let [mut expected, mut stored] = [(); 2].map(|()| HashMap::<String, Vec<String>>::new());
        let (mut keys, mut refused) = (HashMap::new(), 0);
        let is_bad = |message: &String| message.parse::<u32>().unwrap() % 7 == 0;
        while next < 60 || log.stats.waiting > 0 {
            let (topic, count) = (["a", "b"][random.random_range(0..2)], random.random_range(1..5));
            let new = record(topic, random.random_bool(0.2), next..next + count);
            if next < 60 && random.random_bool(0.7) && log.append(&new).unwrap() {
                next += count;
                let good = new.messages.into_iter().filter(|message| !is_bad(message));
                expected.entry(topic.to_owned()).or_default().extend(good);
            }
            let Some(part) = log.next_part().unwrap() else { continue };
            let result = match (part.messages.iter().any(is_bad), part.messages.len()) {
                (true, 1) => ResendResult::Rejected("no".to_owned()),
                (true, _) => ResendResult::Split,
                (false, _) => {
                    match keys.insert(part.key.clone(), part.messages.clone()) {
                        Some(earlier) => assert_eq!(earlier, part.messages),
                        None => stored
                            .entry(part.topic.to_string())
                            .or_default()
                            .extend(part.messages.clone()),
                    }
                    ResendResult::Stored
                }
            };
            if random.random_bool(0.7) {
                log.record_result(&part, &result).unwrap();
                refused += u32::from(matches!(result, ResendResult::Rejected(_)));
            }
            if random.random_bool(0.3) {
                let waiting = log.stats.waiting;
                drop(log);
                log = open(folder.path(), 2000);
                assert_eq!(log.stats.waiting, waiting, "seed {seed}");
            }
        }
        assert_eq!((stored, refused), (expected, (next - 1) / 7), "seed {seed}");
    }
}
