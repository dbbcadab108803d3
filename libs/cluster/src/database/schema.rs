//! The schema `larder`, and the steps that lead to its present version.
//!
//! A released step is never edited: a change is another step at the end.

use std::time::Duration;

use larder_proto::{Errno, Error, Result};

use super::{Connection, Database};

const MIGRATION_LOCK: i64 = 0x6c61_7264_6572_0002;
const STEP_TIME_MAX: Duration = Duration::from_secs(86_400);

pub(super) const MIGRATIONS: &[&str] = &[VERSION_1, VERSION_2, VERSION_3];

const VERSION_1: &str = "
CREATE TABLE export (
    id bigint NOT NULL,
    -- The bucket has this export's marker.
    has_bucket boolean NOT NULL DEFAULT false,
    -- The servers' certificate and its key.
    identity text,
    -- Rises whenever a ticket is revoked.
    revocations bigint NOT NULL DEFAULT 0
);
INSERT INTO export (id) VALUES (('x' || left(md5(gen_random_uuid()::text), 16))::bit(64)::bigint);

-- One row. The term is a key, so that a renewal passes the locks of writers and a takeover does not.
CREATE TABLE office (
    term bigint PRIMARY KEY,
    holder bigint,
    address text NOT NULL,
    expires timestamptz NOT NULL
);
INSERT INTO office VALUES (0, NULL, '', 'epoch');

CREATE TABLE servers (address text PRIMARY KEY, seen timestamptz NOT NULL);
CREATE TABLE leases (proxy bigint PRIMARY KEY, role smallint NOT NULL);
CREATE TABLE tickets (
    name text PRIMARY KEY,
    digest bytea NOT NULL,
    is_read_only boolean NOT NULL,
    created_seconds bigint NOT NULL
);

-- The serial is part of the object's name. A chunk that comes back after it was collected has
-- another, so a delete that arrives late cannot take it.
CREATE TABLE chunks (
    hash bytea PRIMARY KEY,
    serial bigint NOT NULL,
    length integer NOT NULL,
    is_stored boolean NOT NULL DEFAULT false
);
CREATE TABLE garbage (serial bigint PRIMARY KEY, hash bytea NOT NULL);

-- `held_until` is null while a node or a conflict refers to it.
CREATE TABLE contents (
    id bigint PRIMARY KEY,
    size bigint NOT NULL,
    held_until timestamptz,
    is_doomed boolean NOT NULL DEFAULT false
);
CREATE INDEX ON contents (held_until) WHERE held_until IS NOT NULL AND NOT is_doomed;
CREATE INDEX ON contents (id) WHERE is_doomed;

-- Manifests. What no piece covers is zeros.
CREATE TABLE pieces (
    content bigint REFERENCES contents,
    start bigint,
    hash bytea NOT NULL REFERENCES chunks,
    PRIMARY KEY (content, start)
);
CREATE INDEX ON pieces (hash);

-- A file has a content, a symlink has a target, and a directory has neither. The root is 0.
CREATE TABLE nodes (
    id bigint PRIMARY KEY,
    parent bigint REFERENCES nodes,
    name bytea NOT NULL,
    content bigint REFERENCES contents,
    target bytea,
    size bigint NOT NULL,
    mode integer NOT NULL,
    accessed_seconds bigint NOT NULL,
    accessed_nanos integer NOT NULL,
    modified_seconds bigint NOT NULL,
    modified_nanos integer NOT NULL,
    changed_seconds bigint NOT NULL,
    changed_nanos integer NOT NULL,
    -- Another after every change.
    stamp bigint NOT NULL,
    subdirectories bigint NOT NULL DEFAULT 0,
    UNIQUE (parent, name)
);
CREATE INDEX ON nodes (content) WHERE content IS NOT NULL;
INSERT INTO nodes SELECT 0, NULL, '', NULL, NULL, 0, 493, t, 0, t, 0, t, 0, 0
    FROM (SELECT extract(epoch FROM now())::bigint AS t) AS start;

-- `info` is a larder.v1.Conflict, and `outcome` a larder.v1.Outcome.
CREATE TABLE conflicts (
    id bytea PRIMARY KEY,
    content bigint NOT NULL UNIQUE REFERENCES contents,
    info bytea NOT NULL
);
CREATE TABLE changes (
    id bytea PRIMARY KEY,
    outcome bytea NOT NULL,
    applied timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX ON changes (applied);
";

const VERSION_2: &str = "
-- The segments of `content` from `first` to just before `beyond` are the pieces of `owner`.
CREATE TABLE loans (
    content bigint REFERENCES contents,
    first integer,
    beyond integer NOT NULL,
    owner bigint NOT NULL REFERENCES contents,
    PRIMARY KEY (content, first)
);
CREATE INDEX ON loans (owner);
-- A doomed content that has only lent pieces left has no `held_until`, until a loan ends.
CREATE INDEX ON contents (id) WHERE is_doomed AND held_until IS NOT NULL;
";

const VERSION_3: &str = "
ALTER TABLE tickets
    ADD sets_owners boolean NOT NULL DEFAULT false,
    ADD limited_digest bytea,
    ADD top bytea NOT NULL DEFAULT '',
    ADD expires_seconds bigint,
    ADD is_metrics_only boolean NOT NULL DEFAULT false;
ALTER TABLE nodes
    -- A larder.v1.Kind, for a FIFO or a socket.
    ADD special integer,
    ADD uid bigint NOT NULL DEFAULT 0,
    ADD gid bigint NOT NULL DEFAULT 0,
    -- A larder.v1.Attributes with only these, unless there are none.
    ADD xattrs bytea,
    -- Each name of a hard link has a row of its own, with all the same attributes. This is the id of
    -- the first, and stays if that goes.
    ADD file bigint,
    ADD links integer NOT NULL DEFAULT 1,
    -- That of its content.
    ADD holes bigint NOT NULL DEFAULT 0;
-- The bytes that no piece covers, or fewer: those of older contents were not counted.
ALTER TABLE contents ADD holes bigint NOT NULL DEFAULT 0;
CREATE INDEX ON nodes (file) WHERE file IS NOT NULL;
";

/// Applies the steps that the database lacks: all of them, or none.
pub(super) async fn migrate(database: &Database, steps: &[&'static str]) -> Result<()> {
    let mut connection = database.connect().await?;
    connection.begin().await?;
    connection.run("SELECT pg_advisory_xact_lock($1)", &[&MIGRATION_LOCK]).await?;
    let found = version(&mut connection, steps).await?;
    if found == 0 {
        let start =
            "CREATE SCHEMA IF NOT EXISTS larder; CREATE TABLE version (number integer NOT NULL);
            INSERT INTO version VALUES (0)";
        connection.script(start, STEP_TIME_MAX).await?;
    }
    for (step, number) in steps.iter().zip(1i32..).skip(found) {
        connection.script("SET LOCAL statement_timeout = 0", STEP_TIME_MAX).await?;
        connection.script(step, STEP_TIME_MAX).await?;
        connection.run("UPDATE version SET number = $1", &[&number]).await?;
        tracing::info!("bringing the database to schema version {number}");
    }
    connection.commit().await
}

pub(super) async fn expect_current(database: &Database) -> Result<()> {
    let problem = match version(&mut database.connect().await?, MIGRATIONS).await? {
        0 => "it holds no export; `larder serve --metadata` makes one",
        older if older < MIGRATIONS.len() => {
            "its schema is older; start a server of this release first"
        }
        _ => return Ok(()),
    };
    Err(Error::new(Errno::EINVAL, format!("cannot use the database: {problem}")))
}

/// 0 if there is no schema. Fails if it is beyond `steps`, or not ours.
async fn version(connection: &mut Connection, steps: &[&str]) -> Result<usize> {
    let tables = "SELECT relname::text FROM pg_class JOIN pg_namespace AS n ON n.oid = relnamespace
        WHERE nspname = 'larder' AND relkind = 'r'";
    let tables = connection.rows(tables, &[]).await?;
    let problem = if tables.is_empty() {
        return Ok(0);
    } else if !tables.iter().any(|table| table.get::<_, &str>(0) == "version") {
        "its schema \"larder\" holds tables that Larder did not make".to_owned()
    } else {
        let found: i32 = connection.one("SELECT number FROM version", &[]).await?.get(0);
        if let Some(known) = usize::try_from(found).ok().filter(|&found| found <= steps.len()) {
            return Ok(known);
        }
        format!(
            "it has schema version {found}, and this Larder knows {}; upgrade Larder",
            steps.len()
        )
    };
    Err(Error::new(Errno::EINVAL, format!("cannot use the database: {problem}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    #[ignore = "needs the services of libs/cluster/run"]
    async fn steps_apply_once_and_together_and_keep_what_is_stored() {
        let url = std::env::var("LARDER_TEST_METADATA").unwrap();
        let name = format!("steps_{}", uuid::Uuid::new_v4().simple());
        let admin = Database::at(&url.replace("DATABASE", "postgres")).await.unwrap();
        admin.rows(&format!("CREATE DATABASE {name}"), &[]).await.unwrap();
        let database = Database::at(&url.replace("DATABASE", &name)).await.unwrap();
        let refusal = async || expect_current(&database).await.unwrap_err().to_string();
        let read = async |sql| database.rows(sql, &[]).await.map(|rows| rows[0].get::<_, i64>(0));
        assert!(refusal().await.contains("holds no export"));

        let first = || migrate(&database, MIGRATIONS);
        tokio::try_join!(first(), first(), first()).unwrap();
        let id = read("SELECT id FROM export").await.unwrap();

        let added = "ALTER TABLE export ADD copy bigint; UPDATE export SET copy = id";
        migrate(&database, &[MIGRATIONS, &[added, "nonsense"]].concat()).await.unwrap_err();
        read("SELECT copy FROM export").await.unwrap_err();
        expect_current(&database).await.unwrap();

        for _ in 0..2 {
            migrate(&database, &[MIGRATIONS, &[added]].concat()).await.unwrap();
        }
        assert_eq!(read("SELECT copy FROM export").await, Ok(id));
        assert!(refusal().await.contains("upgrade Larder"));
        assert!(first().await.unwrap_err().to_string().contains("upgrade Larder"));
    }
}
