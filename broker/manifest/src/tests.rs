use std::fs;

use rowmq_api::{Retention, Span};

use crate::{files::File, *};

fn object(kind: &str, metadata: &str, spec: &str) -> String {
    format!(
        "---\napiVersion: rowmq.io/v1alpha1\nkind: {kind}\nmetadata: {{{metadata}}}\nspec: {{{spec}}}\n"
    )
}

fn topic(spec: &str) -> String {
    object("Topic", "name: t", spec)
}

fn group(spec: &str) -> String {
    object("ConsumerGroup", "name: g", &format!("subscriptions: [{{topic: t}}], {spec}"))
}

fn read(bytes: impl AsRef<[u8]>) -> Result<Manifests, Error> {
    let text = files::read_text(bytes.as_ref()).map_err(|error| Error::new("in.yaml", error))?;
    parse(&[File { name: "in.yaml".to_owned(), text }])
}

#[test]
fn policies_are_resolved_wherever_they_stand() {
    let text = topic("name: Orders, archivePolicyRef: {name: p}")
        + &group("retryPolicyRef: {name: p}")
        + &object("RetryPolicy", "name: p", "maxAttempts: 3")
        + &object("ArchivePolicy", "name: p, namespace: shop", "retention: 0s");
    let Manifests { topics, groups, .. } = read(text).unwrap();
    assert_eq!(topics[0].name.as_str(), "Orders");
    assert_eq!(topics[0].spec.retention(), Retention::For(Span::ZERO));
    assert_eq!(groups[0].spec.retry.as_ref().unwrap().max_attempts, 3);
}

#[test]
fn every_form_that_kubectl_takes_reads_the_same() {
    let plain = topic("partitions: 4");
    let json = r#"{"apiVersion": "rowmq.io/v1alpha1", "kind": "Topic",
        "metadata": {"name": "t"}, "spec": {"partitions": 4}}"#;
    let fetched = "
apiVersion: v1
kind: List
metadata: {resourceVersion: ''}
items:
- apiVersion: rowmq.io/v1alpha1
  kind: Topic
  metadata: {name: t, namespace: default, uid: x, generation: 1, creationTimestamp: null}
  spec: {partitions: 4, clusterRef: {name: rowmq}, deletionPolicy: Retain, access: [{namespace: a}]}
  status: {conditions: [{type: Ready, status: 'True'}]}
";
    let utf16 = format!("\u{feff}{plain}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let texts = [
        json.to_owned(),
        format!("{json}\n{{\"kind\": \"List\", \"items\": []}}"),
        fetched.to_owned(),
        format!("\u{feff}{}", plain.replace('\n', "\r\n")),
        format!("# nothing\n---\n\u{feff}{plain}---\n"),
        topic("partitions: 4.0, owner: null"),
        topic("<<: {<<: {partitions: 4}}"),
        topic("partitions: 4, maxMessageBytes: 1_048_576"),
    ];
    for bytes in texts.map(String::into_bytes).into_iter().chain([utf16]) {
        assert_eq!(read(&bytes), Ok(read(&plain).unwrap()), "{}", bytes.escape_ascii());
    }
    assert!(read(group("paused: yes")).unwrap().groups[0].spec.paused);
}

#[test]
fn what_matters_only_in_kubernetes_is_skipped() {
    let text = object("BrokerCluster", "name: rowmq", "replicas: 3")
        + "---\n{apiVersion: v1, kind: Secret, metadata: {name: token}, data: {}}\n"
        + "---\n{apiVersion: example.com/v1, kind: Topic, metadata: {name: theirs}}\n";
    let manifests = read(text).unwrap();
    assert_eq!(manifests.skipped, ["BrokerCluster/rowmq", "Secret/token", "Topic/theirs"]);
    assert_eq!(manifests.topics, []);
}

#[test]
fn a_fault_is_named_by_file_object_and_field() {
    let elsewhere = object("Topic", "name: t, namespace: a", "archivePolicyRef: {name: p}")
        + &object("ArchivePolicy", "name: p, namespace: b", "");
    for (text, start) in [
        (topic("partitons: 4"), "Topic/t: spec.partitons: is not a known field"),
        (topic("partitions: 0"), "Topic/t: spec.partitions: must be from 1"),
        (topic("partitions: 1.5"), "Topic/t: spec.partitions: must be a whole number from 0 to"),
        (topic("partitions: yes"), "Topic/t: spec.partitions: must be a whole number, not \"yes\""),
        (topic("archive: {keep: 1d}"), "Topic/t: spec.archive.keep: is not a known field"),
        (
            topic("access: [{namespace: a, read: true}]"),
            "Topic/t: spec.access.read: is not a known",
        ),
        (topic("clusterRef: {nme: x}"), "Topic/t: spec.clusterRef.nme: is not a known"),
        (topic("archivePolicyRef: {name: p, x: y}"), "Topic/t: spec.archivePolicyRef.x: is not"),
        (
            topic("archivePolicyRef: {name: p}, archive: {}"),
            "Topic/t: spec.archivePolicyRef: comes",
        ),
        (topic("") + "partitions: 4\n", "Topic/t: partitions: is not a known"),
        (topic("owner: a, owner: b"), "spec: duplicate entry"),
        (topic("") + &topic(""), "Topic/t: metadata.name: is taken by in.yaml:2: Topic/t"),
        (topic("") + &object("Topic", "name: u", "name: t"), "Topic/u: spec.name: is taken"),
        (topic("").replace("rowmq", "RowMQ"), "Topic/t: apiVersion: must be"),
        (topic("").replace("v1alpha1", "v1"), "Topic/t: apiVersion: must be"),
        (topic("").replace("rowmq.io/v1alpha1", "v1"), "Topic/t: apiVersion: must be"),
        (
            group("retryPolicyRef: {name: p}"),
            "ConsumerGroup/g: spec.retryPolicyRef.name: no policy",
        ),
        (elsewhere, "Topic/t: spec.archivePolicyRef.name: no policy"),
        (group("lease: 30"), "ConsumerGroup/g: spec.lease: must be a duration such as 30s, not 30"),
        (group("retry: 3"), "ConsumerGroup/g: spec.retry: must be an object, not 3"),
        (group("mode: 3"), "ConsumerGroup/g: spec.mode: must be text, not 3"),
        (topic("") + &topic("")[4..], "line 6 starts a second manifest"),
        (
            group("mode: Ordered") + &topic("partitions: 2, routing: Random"),
            "ConsumerGroup/g: spec.mode",
        ),
        (object("Topik", "name: t", ""), "Topik/t: kind: must be one of"),
        (object("Topic", "name: a b", ""), "Topic/a b: metadata.name: \"a b\" is not a name"),
        (object("Topic", "name: t, lables: {}", ""), "Topic/t: metadata.lables: is not"),
        (object("Topic", "", ""), "document 1: metadata.name: is missing"),
        (object("RetryPolicy", "name: p", "strategy: Steps"), "RetryPolicy/p: spec.steps"),
        (topic("") + "---\njust text\n", "document 2: kind: is missing"),
        (topic("") + "status:\n\tready: true\n", "line 7 is indented with a tab"),
        (topic("").replace("kind: ", "kind:\u{a0}"), "line 3 has a no-break space"),
        (format!("```yaml\n{}```\n", topic("")), "line 1 is a Markdown fence"),
        ("# nothing\n".to_owned(), "holds no objects"),
        ("{\"kind\": ".to_owned(), "the JSON is broken at line 1, column 9: it ends too early"),
    ] {
        let error = read(&text).unwrap_err().to_string();
        let (place, fault) = error.split_once(' ').unwrap();
        assert!(place.starts_with("in.yaml:") && fault.starts_with(start), "{error}\n{text}");
    }
}

#[test]
fn a_fault_is_named_by_its_line() {
    let list = "# two documents\r
---\r
---
kind: List
items:
- {apiVersion: v1, kind: Secret, metadata: {name: s}}
- apiVersion: rowmq.io/v1alpha1
  kind: ConsumerGroup
  metadata: {name: g}
  spec:
    subscriptions:
    - topic: a
    - tags: [x]
      topic: b
";
    let json = "{\"apiVersion\": \"rowmq.io/v1alpha1\", \"kind\": \"Topic\",\n\"metadata\": {\"name\": \"t\"},\n\"spec\": {\"priority\": 9}}";
    for (text, start) in [
        (list.replace("topic: b", "topic: b c"), "in.yaml:14: ConsumerGroup/g: spec.subscr"),
        (list.replace("tags", "tag"), "in.yaml:13: ConsumerGroup/g: spec.subscr"),
        (list.replace("{name: g}", "{}"), "in.yaml:9: document 2, item 2: metadata.name"),
        (topic("") + &group("retryPolicyRef: {name: p}"), "in.yaml:10: ConsumerGroup/g"),
        (json.to_owned(), "in.yaml:3: Topic/t: spec.priority"),
    ] {
        let error = read(&text).unwrap_err().to_string();
        assert!(error.starts_with(start), "{error}");
    }
    let error = read(b"kind: Topic\n# caf\xe9\n").unwrap_err().to_string();
    assert!(error.starts_with("in.yaml: line 2 is not UTF-8"), "{error}");
}

#[test]
fn a_folder_gives_its_manifests_by_name() {
    let folder = tempfile::tempdir().unwrap();
    assert!(load([folder.path()]).unwrap_err().to_string().contains("holds no .yaml"));
    fs::create_dir(folder.path().join("inner")).unwrap();
    for (file, name) in
        [("b.yml", "b"), ("a.yaml", "a"), ("inner/c.yaml", "c"), (".d.yaml", "d"), ("e.md", "e")]
    {
        fs::write(folder.path().join(file), object("Topic", &format!("name: {name}"), "")).unwrap();
    }
    let names = |all: Manifests| all.topics.iter().map(|t| t.name.as_str()).collect::<String>();
    assert_eq!(names(load([folder.path()]).unwrap()), "ab");
    assert_eq!(names(load_recursively([folder.path()]).unwrap()), "abc");
    assert_eq!(names(load([folder.path().join("e.md")]).unwrap()), "e");
}

#[test]
fn a_single_document_may_be_empty_but_not_several() {
    assert_eq!(yaml::from_str("# defaults\n"), Ok(TopicSpec::default()));
    assert_eq!(yaml::from_str::<TopicSpec>("partitions: x").unwrap_err().field, "partitions");
    assert!(yaml::from_str::<TopicSpec>("owner: a\n---\nowner: b").is_err());
}

#[test]
fn a_fuzzed_manifest_is_read_or_refused_with_its_file() {
    let filtered =
        "subscriptions: [{topic: t, filter: \"a > -1.5 AND (b LIKE 'x%_' OR c IN (1, 2))\"}]";
    let samples = [topic("partitions: 4, ttl: 1h"), object("ConsumerGroup", "name: g", filtered)];
    rowmq_fuzz::fuzz(&samples, |bytes| {
        assert!(read(bytes).err().is_none_or(|error| error.to_string().starts_with("in.yaml:")));
    });
}
