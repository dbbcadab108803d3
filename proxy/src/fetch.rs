//! Gets a chunk that is not on this machine: from a peer that the server names, or from the server.

use bytes::Bytes;
use larder_proto::{Chunk, Error, Result, wire};

use crate::Home;
use crate::link::Answer;

/// Each that fails costs a round trip to the server.
const PEERS_TRIED_MAX: usize = 2;

impl Home {
    /// `ask` puts the question to the server. `holder` is its answer, if it has given one already.
    pub(crate) async fn fetch<F>(
        &self,
        chunk: Chunk,
        mut holder: Option<wire::Holder>,
        ask: impl Fn(Option<wire::Cooperation>) -> F,
    ) -> Result<Bytes>
    where
        F: Future<Output = Result<Answer>>,
    {
        let mut tried = Vec::new();
        loop {
            if let (Some(holder), Some(member)) = (holder.take(), &self.member) {
                if let Some(content) = member.peers.fetch(&holder, chunk).await {
                    member.arrived(chunk.id);
                    return Ok(content);
                }
                tried.push(holder.member);
            }
            let direct = tried.len() >= PEERS_TRIED_MAX;
            let cooperation = self.member.as_ref().map(|member| member.cooperation(&tried, direct));
            let _expecting = self.member.as_ref().map(|member| member.expect());
            match ask(cooperation).await? {
                Answer::Content(content) => return self.accept(chunk, content).await,
                Answer::Elsewhere(other) if self.member.is_some() && !direct => {
                    holder = Some(other)
                }
                Answer::Elsewhere(_) => {
                    return Err(Error::protocol("the server withholds a chunk"));
                }
            }
        }
    }

    /// Checks and keeps content that the server has sent.
    pub(crate) async fn accept(&self, chunk: Chunk, content: Bytes) -> Result<Bytes> {
        let content = self.chunks.accept(chunk, content).await?;
        self.member.iter().for_each(|member| member.arrived(chunk.id));
        Ok(content)
    }
}
