-- What is remembered of one alert's condition, as JSON. The owner is the topic or the group that declares it.
CREATE TABLE IF NOT EXISTS rowmq_conditions (
    owner_id BIGINT NOT NULL,
    group_id BIGINT NOT NULL,
    kind BIGINT NOT NULL,
    revision BIGINT NOT NULL,
    incident BIGINT NOT NULL,
    state {data} NOT NULL,
    PRIMARY KEY (owner_id, group_id, kind)
) {wide};

-- Notices that have yet to be sent. The route is a channel's name, or @ for mail.
CREATE TABLE IF NOT EXISTS rowmq_notices (
    incident BIGINT NOT NULL,
    recipient {key} NOT NULL,
    stage BIGINT NOT NULL,
    route {key} NOT NULL,
    due_at BIGINT NOT NULL,
    attempts BIGINT NOT NULL,
    notice {data} NOT NULL,
    PRIMARY KEY (incident, recipient, stage)
) {wide};

-- Why a broker cannot follow a topic's remote. It renews the row for as long as that lasts.
CREATE TABLE IF NOT EXISTS rowmq_mirror_faults (
    topic_id BIGINT NOT NULL,
    follower {key} NOT NULL,
    expires_at BIGINT NOT NULL,
    fault {data} NOT NULL,
    PRIMARY KEY (topic_id, follower)
) {wide};

-- One row, by which mirrors tell clusters apart.
CREATE TABLE IF NOT EXISTS rowmq_cluster (
    slot BIGINT NOT NULL,
    id {key} NOT NULL,
    PRIMARY KEY (slot)
) {narrow};
