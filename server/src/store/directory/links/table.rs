//! The SQLite database `links` in the state folder: the names that the server has linked.
//!
//! A name is kept as its directory's inode and its last part, so it outlasts any move of a directory.
//! The path of each directory is only a hint. A row proves nothing until the export agrees with it.
//!
//! Crash contract: every call survives `kill -9`, and a power cut once [`Table::sync`] has returned.
//! Every method blocks.

use std::fs::File;
use std::path::{Path, PathBuf};

use larder_proto::{Errno, Error, FileId, Name, RemotePath, Result};
use rusqlite::{Connection, ErrorCode, OptionalExtension, Params, Row, params};

const SCHEMA: &str = "
PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;
CREATE TABLE IF NOT EXISTS directories (id INTEGER PRIMARY KEY, number INTEGER, path BLOB);
CREATE INDEX IF NOT EXISTS by_path ON directories (path);
CREATE TABLE IF NOT EXISTS names (
    inode INTEGER, directory INTEGER, name BLOB, PRIMARY KEY (inode, directory, name)
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS by_directory ON names (directory);
CREATE TABLE IF NOT EXISTS swaps (old INTEGER PRIMARY KEY, new INTEGER);
";
const NAMES: &str =
    "SELECT inode, directory, number, path, name FROM names JOIN directories ON id = directory";

pub(super) struct Table {
    path: PathBuf,
    /// Made with the first link.
    database: Option<Connection>,
    is_dirty: bool,
}

/// One name of one inode. Inodes go by their natural ids.
#[derive(Clone)]
pub(super) struct Link {
    pub inode: FileId,
    pub parent: Parent,
    pub name: Name,
}

#[derive(Clone, PartialEq)]
pub(super) struct Parent {
    pub id: FileId,
    pub number: u64,
    pub path: RemotePath,
}

impl Table {
    pub(super) fn open(state_folder: &Path) -> Result<Self> {
        let mut table = Self { path: state_folder.join("links"), database: None, is_dirty: false };
        if table.path.try_exists()? {
            table.create()?;
        }
        Ok(table)
    }

    pub(super) fn exists(&self) -> bool {
        self.database.is_some()
    }

    pub(super) fn add(&mut self, link: &Link) -> Result<()> {
        if !self.exists() {
            self.create()?;
        }
        self.place(&link.parent)?;
        self.run("INSERT OR IGNORE INTO names VALUES (?1, ?2, ?3)", key(link))
    }

    /// A name that is left alone goes too.
    pub(super) fn remove(&mut self, link: &Link) -> Result<()> {
        self.run("DELETE FROM names WHERE (inode, directory, name) = (?1, ?2, ?3)", key(link))?;
        let sql = "DELETE FROM names
            WHERE inode = ?1 AND (SELECT count(*) FROM names WHERE inode = ?1) = 1";
        self.run(sql, [signed(link.inode)])
    }

    /// How many names its inode has here; 0 unless this is one of them.
    pub(super) fn count_with(&self, link: &Link) -> Result<u32> {
        let sql = "SELECT count(*) FROM names WHERE inode = ?1
            AND EXISTS (SELECT 1 FROM names WHERE (inode, directory, name) = (?1, ?2, ?3))";
        Ok(self.rows(sql, key(link), |row| row.get(0).map(Some))?.pop().unwrap_or(0))
    }

    pub(super) fn names_of(&self, inode: FileId) -> Result<Vec<Link>> {
        self.rows(&format!("{NAMES} WHERE inode = ?1"), [signed(inode)], link_of)
    }

    /// The names in the directory whose id comes next after `previous`, which goes if it has none.
    /// `None` after the last.
    pub(super) fn next_directory(
        &mut self,
        previous: Option<FileId>,
    ) -> Result<Option<(FileId, Vec<Link>)>> {
        let Some(database) = &self.database else { return Ok(None) };
        let sql = "SELECT id FROM directories WHERE id > ?1 ORDER BY id LIMIT 1";
        let next = database.query_row(sql, [previous.map_or(i64::MIN, signed)], |row| row.get(0));
        let Some(id): Option<i64> = next.optional().map_err(|it| self.explain(it))? else {
            return Ok(None);
        };
        let names = self.rows(&format!("{NAMES} WHERE directory = ?1"), [id], link_of)?;
        if names.is_empty() {
            self.run("DELETE FROM directories WHERE id = ?1", [id])?;
        }
        Ok(Some((FileId(id.cast_unsigned()), names)))
    }

    /// Notes where a directory is.
    pub(super) fn place(&mut self, Parent { id, number, path }: &Parent) -> Result<()> {
        let sql = "INSERT INTO directories VALUES (?1, ?2, ?3)
            ON CONFLICT DO UPDATE SET path = ?3 WHERE path <> ?3";
        self.run(sql, params![signed(*id), number.cast_signed(), path.as_bytes()])
    }

    /// The tree at `from` is at `to` now.
    pub(super) fn follow(&mut self, from: &RemotePath, to: &RemotePath) -> Result<()> {
        // "0" is the byte after "/".
        let [first, end] = [b"/", b"0"].map(|last| [from.as_bytes(), last].concat());
        let sql =
            "UPDATE directories SET path = unhex(hex(?2) || hex(substr(path, length(?1) + 1)))
            WHERE path = ?1 OR (path >= ?3 AND path < ?4)";
        self.run(sql, params![from.as_bytes(), to.as_bytes(), first, end])
    }

    /// The names of `old` are about to get the inode `new`, one after the other.
    pub(super) fn begin_swap(&mut self, old: FileId, new: FileId) -> Result<()> {
        self.run("INSERT OR REPLACE INTO swaps VALUES (?1, ?2)", [old, new].map(signed))?;
        self.sync()
    }

    /// `inode` is the one that the names of `old` have in the end.
    pub(super) fn end_swap(&mut self, old: FileId, inode: FileId) -> Result<()> {
        let sql = "UPDATE OR REPLACE names SET inode = ?2 WHERE inode = ?1";
        self.run(sql, [old, inode].map(signed))?;
        self.run("DELETE FROM swaps WHERE old = ?1", [signed(old)])
    }

    /// Those that have begun and not ended.
    pub(super) fn swaps(&self) -> Result<Vec<(FileId, FileId)>> {
        self.rows("SELECT old, new FROM swaps", [], |row| {
            Ok(Some((id_in(row, 0)?, id_in(row, 1)?)))
        })
    }

    pub(super) fn sync(&mut self) -> Result<()> {
        if self.is_dirty {
            File::open(self.path.with_file_name("links-wal"))?.sync_data()?;
        }
        self.is_dirty = false;
        Ok(())
    }

    fn create(&mut self) -> Result<()> {
        let database = Connection::open(&self.path).map_err(|it| self.explain(it))?;
        database.execute_batch(SCHEMA).map_err(|it| self.explain(it))?;
        File::open(self.path.parent().ok_or(Errno::EINVAL)?)?.sync_all()?;
        self.database = Some(database);
        Ok(())
    }

    fn run(&mut self, sql: &str, parameters: impl Params) -> Result<()> {
        let Some(database) = &self.database else { return Ok(()) };
        let changed = database.prepare_cached(sql).and_then(|mut it| it.execute(parameters));
        self.is_dirty |= changed.map_err(|it| self.explain(it))? > 0;
        Ok(())
    }

    fn rows<T>(
        &self,
        sql: &str,
        parameters: impl Params,
        read: impl FnMut(&Row) -> rusqlite::Result<Option<T>>,
    ) -> Result<Vec<T>> {
        let Some(database) = &self.database else { return Ok(Vec::new()) };
        let rows = database.prepare_cached(sql).and_then(|mut statement| {
            statement.query_map(parameters, read)?.filter_map(Result::transpose).collect()
        });
        rows.map_err(|it| self.explain(it))
    }

    fn explain(&self, error: rusqlite::Error) -> Error {
        let is_full = error.sqlite_error_code() == Some(ErrorCode::DiskFull);
        let errno = if is_full { Errno::ENOSPC } else { Errno::EIO };
        Error::new(errno, format!("the record of hard links, {:?}: {error}", self.path))
    }
}

impl Link {
    pub(super) fn is_same_name(&self, other: &Self) -> bool {
        (self.parent.id, &self.name) == (other.parent.id, &other.name)
    }
}

/// `None` if renames have taken it deeper than any path reaches.
fn link_of(row: &Row) -> rusqlite::Result<Option<Link>> {
    let (inode, id, number) = (id_in(row, 0)?, id_in(row, 1)?, id_in(row, 2)?.0);
    let path = RemotePath::from_wire(row.get::<_, Vec<u8>>(3)?.into()).ok();
    let name = Name::new(&row.get::<_, Vec<u8>>(4)?).ok();
    Ok(path.zip(name).map(|(path, name)| Link { inode, parent: Parent { id, number, path }, name }))
}

fn id_in(row: &Row, column: usize) -> rusqlite::Result<FileId> {
    Ok(FileId(row.get::<_, i64>(column)?.cast_unsigned()))
}

fn key(link: &Link) -> (i64, i64, &[u8]) {
    (signed(link.inode), signed(link.parent.id), link.name.as_bytes())
}

fn signed(id: FileId) -> i64 {
    id.0.cast_signed()
}
