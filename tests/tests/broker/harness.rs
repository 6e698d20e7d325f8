//! The promises of the harness itself, on which the other tests' verdicts rest.

use rowmq_tests::{Database, Dialect, on_each_server, temp_dir};

on_each_server!(data_survives_a_crash_and_a_restore_of_the_server);

async fn data_survives_a_crash_and_a_restore_of_the_server(dialect: Dialect) {
    let mut original = Database::private(dialect).await;
    let fill = "CREATE TABLE numbers (n BIGINT); INSERT INTO numbers VALUES (7)";
    original.connect().await.execute(fill).await;
    original.stop();
    original.restart().await;

    let (copy, folder) = (Database::new(dialect).await, temp_dir());
    let backup = folder.path().join("backup");
    original.dump(&backup).await;
    copy.restore(&backup).await;
    assert_eq!(copy.connect().await.number("SELECT n FROM numbers").await, 7);
}
