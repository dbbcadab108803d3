//! A writer with a directory of its own, which works through one proxy until the round ends.

use std::sync::Arc;

use fastrand::Rng;
use larder_client::{Client, Error};
use tokio_util::sync::CancellationToken;

use super::model::{Entry, Model, Tree, add_file, survey};
use super::operation::Operation;
use crate::harness::Folder;

#[derive(Clone)]
pub(super) struct Worker {
    pub proxy: usize,
    pub directory: String,
    pub model: Model,
    pub is_brisk: bool,
}

/// What a worker did in one round.
pub(super) struct Shift {
    pub worker: Worker,
    pub acknowledged: u64,
    pub failure: Option<(Operation, Error)>,
}

impl Worker {
    pub(super) async fn start(proxy: usize, client: &Client, directory: String) -> Self {
        client.create_dir(&directory).await.unwrap();
        client.sync().await.unwrap();
        Self { proxy, directory, model: Model::default(), is_brisk: false }
    }

    pub(super) async fn work(
        mut self,
        client: Client,
        mut rng: Rng,
        directories: Arc<[String]>,
        stop: CancellationToken,
    ) -> Shift {
        let (mut acknowledged, mut failure) = (0, None);
        while !stop.is_cancelled() && failure.is_none() {
            let operation =
                Operation::choose(&mut rng, &self.model.tree, &directories, self.is_brisk);
            match operation.run(&client, &self.directory).await {
                Ok(()) => {
                    self.model.acknowledge(&operation);
                    acknowledged += 1;
                }
                Err(error) => failure = Some((operation, error)),
            }
        }
        Shift { worker: self, acknowledged, failure }
    }

    pub(super) async fn assert_in_export(&self, export: &Folder) {
        self.assert_as_told("the export", async || survey(&export.path(&self.directory))).await;
    }

    /// Shows whether a cache that a kill has torn is taken for good.
    pub(super) async fn assert_seen_by(&self, client: &Client) {
        let survey = async || {
            let (mut tree, mut waiting) = (Tree::new(), vec![String::new()]);
            while let Some(above) = waiting.pop() {
                let entries = match client.read_dir(format!("{}/{above}", self.directory)).await {
                    Err(error) if error.errno_name() == "ENOENT" => continue,
                    listing => listing.unwrap().collect().await.unwrap(),
                };
                for entry in entries {
                    let name = format!("{above}{}", entry.file_name().to_str().unwrap());
                    match client.read(format!("{}/{name}", self.directory)).await {
                        Err(error) if error.errno_name() == "ENOENT" => {}
                        Err(error) if error.errno_name() == "EISDIR" => {
                            waiting.push(format!("{name}/"));
                            tree.insert(name, Entry::Directory);
                        }
                        read => add_file(&mut tree, name, &read.unwrap(), entry.metadata().mode()),
                    }
                }
            }
            tree
        };
        self.assert_as_told("the proxy", survey).await;
    }

    async fn assert_as_told(&self, place: &str, survey: impl AsyncFn() -> Tree) {
        let mut verdict = self.model.check(&survey().await);
        // A change in doubt may land in the midst of one survey, but not of two.
        if verdict.is_err() && self.model.in_doubt.is_some() {
            verdict = self.model.check(&survey().await);
        }
        verdict.unwrap_or_else(|bad| panic!("in {} of {place}: {bad}", self.directory));
    }
}
