//! Lets descriptors read on into what has been appended to their file elsewhere.

use std::sync::Arc;

use larder_proto::Result;
use larder_proxy::Growth;

use super::{Held, OpenFile, catch_up};
use crate::kernel::NodeId;

/// The bytes that the node has stay as they are, and so do its pages but the last.
pub(crate) async fn grow(file: &Arc<OpenFile>, node: NodeId) -> Result<()> {
    let names = &file.names;
    let mut held = Held::new(file).await?;
    let Some(before) = held.copies.of(node).map(|copy| copy.session.size()) else { return Ok(()) };
    let mut growth = ask(&mut held, node).await?;
    if growth == Growth::Elsewhere && held.follow().await? {
        growth = ask(&mut held, node).await?;
    }
    let Some(copy) = held.copies.of(node) else { return Ok(()) };
    let (nodes, attributes) = (copy.nodes.clone(), copy.session.attributes());
    let has_diverged = copy.session.may_have_diverged();
    drop(held);
    match growth {
        Growth::None => {}
        Growth::Grown => {
            // The kernel has zeros in that page, after the former end.
            let pages = nodes.iter().map(|&node| (node, before..before + 1)).collect();
            names.invalidator.drop_pages(pages).await;
            let held = Held::new(file).await?;
            if !held.has_changes() {
                for node in names.table(|table| table.lengthen(&nodes, before, &attributes)) {
                    names.invalidator.lengthen(node, attributes.size);
                }
            }
        }
        // This mount has written it, so its bytes may change.
        Growth::Rewritten if has_diverged => catch_up(file).await?,
        Growth::Rewritten | Growth::Elsewhere => names.table(|table| table.end_growth(&nodes)),
    }
    Ok(())
}

async fn ask(held: &mut Held, node: NodeId) -> Result<Growth> {
    match held.copies.of(node).filter(|copy| !copy.is_fenced) {
        Some(copy) => copy.session.grow().await,
        None => Ok(Growth::None),
    }
}
