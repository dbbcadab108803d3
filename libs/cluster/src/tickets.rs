//! The servers' one identity, and their tickets. They are in the database, so each works on all.

use async_trait::async_trait;
use larder_access::{Identity, Issued, Purpose, Register, Rights, TICKETS_MAX, Ticket, TicketName};
use larder_proto::{RemotePath, Result, Timestamp};
use tokio_postgres::Row;
use tokio_postgres::types::ToSql;

use crate::Metadata;
use crate::database::damaged;

/// More than a cluster has use for, and few enough for a ticket to stay pasteable.
const ADDRESSES_MAX: i64 = 8;

impl Metadata {
    /// Made at its first use.
    pub async fn identity(&self) -> Result<Identity> {
        let sql = "UPDATE export SET identity = coalesce(identity, $1) RETURNING identity";
        let new = Identity::generate()?;
        Identity::from_pem(
            self.database.connect().await?.one(sql, &[&new.secret_pem()]).await?.get(0),
        )
    }

    /// Of the servers that have run lately, in a fixed order.
    pub async fn addresses(&self) -> Result<Vec<String>> {
        let sql = "SELECT ARRAY(
                SELECT address FROM servers
                WHERE seen > (SELECT max(seen) FROM servers) - interval '1 day'
                ORDER BY seen DESC LIMIT $1
            )";
        let mut addresses: Vec<String> =
            self.database.connect().await?.one(sql, &[&ADDRESSES_MAX]).await?.get(0);
        addresses.sort();
        Ok(addresses)
    }

    pub async fn issue(
        &self,
        name: TicketName,
        rights: &Rights,
        addresses: Vec<String>,
    ) -> Result<Ticket> {
        let ticket = Ticket::generate(
            Purpose::Server,
            addresses,
            self.identity().await?.fingerprint(),
            name,
        )?;
        let mut connection = self.database.connect().await?;
        if connection.one("SELECT count(*) FROM tickets", &[]).await?.get::<_, i64>(0)
            >= TICKETS_MAX as i64
        {
            return Err(TicketName::too_many());
        }
        let sql = "INSERT INTO tickets VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9)
            ON CONFLICT DO NOTHING RETURNING name";
        let digest = ticket.digest();
        let (full, limited) =
            if rights.are_limited() { (&[][..], Some(&digest[..])) } else { (&digest[..], None) };
        let columns: [&(dyn ToSql + Sync); _] = [
            &ticket.name.as_str(),
            &full,
            &rights.is_read_only,
            &Timestamp::now().seconds(),
            &rights.sets_owners,
            &limited,
            &rights.top.as_bytes(),
            &rights.expires.map(|at| at.seconds()),
            &rights.is_metrics_only,
        ];
        match connection.first(sql, &columns).await? {
            Some(_) => Ok(ticket),
            None => Err(ticket.name.taken()),
        }
    }

    pub async fn revoke(&self, name: &TicketName) -> Result<()> {
        let sql = "WITH revoked AS (DELETE FROM tickets WHERE name = $1 RETURNING name)
            UPDATE export SET revocations = revocations + 1 FROM revoked RETURNING name";
        let revoked = self.database.rows(sql, &[&name.as_str()]).await?;
        revoked.first().map(drop).ok_or_else(|| name.unknown())
    }

    /// By name.
    pub async fn tickets(&self) -> Result<Vec<Issued>> {
        let sql = r#"SELECT * FROM tickets ORDER BY name COLLATE "C""#;
        self.database.rows(sql, &[]).await?.iter().map(issued).collect()
    }
}

#[async_trait]
impl Register for Metadata {
    async fn find(&self, name: &TicketName) -> Result<Option<Issued>> {
        let rows =
            self.database.rows("SELECT * FROM tickets WHERE name = $1", &[&name.as_str()]).await?;
        rows.first().map(issued).transpose()
    }

    async fn edition(&self) -> Result<Option<u128>> {
        let row = self.database.connect().await?.one("SELECT revocations FROM export", &[]).await?;
        Ok(Some(row.get::<_, i64>(0) as u128))
    }
}

fn issued(row: &Row) -> Result<Issued> {
    Ok(Issued {
        name: row.get::<_, &str>("name").parse().map_err(damaged)?,
        rights: Rights {
            is_read_only: row.get("is_read_only"),
            sets_owners: row.get("sets_owners"),
            top: RemotePath::from_wire(row.get::<_, Vec<u8>>("top").into())?,
            expires: row.get::<_, Option<_>>("expires_seconds").map(|it| Timestamp::new(it, 0)),
            is_metrics_only: row.get("is_metrics_only"),
        },
        created: Timestamp::new(row.get("created_seconds"), 0),
        digest: row.get::<_, Option<_>>("limited_digest").unwrap_or_else(|| row.get("digest")),
    })
}
