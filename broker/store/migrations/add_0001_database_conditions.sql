-- Like rowmq_conditions, for alerts about the whole database. Release 0.1.0 fails on a row of
-- rowmq_conditions whose kind it does not know.
CREATE TABLE IF NOT EXISTS rowmq_database_conditions (
    kind BIGINT NOT NULL,
    revision BIGINT NOT NULL,
    incident BIGINT NOT NULL,
    state {data} NOT NULL,
    PRIMARY KEY (kind)
) {wide};
