//! Serves one `Subscribe` stream. The stream owns the subscription.

use std::sync::Arc;

use futures::{StreamExt, stream};
use larder_access::Client;
use larder_leases::ProxyId;
use larder_proto::{Error, required, wire};
use tonic::{Status, Streaming};

use crate::authorize::{ToRead, authorize};
use crate::export::Export;
use crate::feed::Subscription;
use crate::service::Replies;

pub(crate) async fn serve(
    export: Arc<Export>,
    client: Arc<Client>,
    mut requests: Streaming<wire::SubscribeRequest>,
) -> Result<Replies<wire::Events>, Status> {
    let grant = authorize::<ToRead>(&export, client)?;
    // It holds watches, as a pin holds a descriptor.
    let share = grant.client().pins.take(1)?;
    let first = required(requests.message().await?, "request")?;
    let tree = first.tree.map(|tree| grant.path(tree)).transpose()?;
    let (proxy, top) = (first.proxy.map(ProxyId), grant.top().clone());
    let subscribed = export.feed.subscribe(proxy, top, tree.as_deref().cloned()).await;
    let subscription = Arc::new(subscribed.map_err(|error| grant.reveal(error))?);
    let add = {
        let grant = grant.clone();
        move |subscription: Arc<Subscription>, directories: Vec<bytes::Bytes>| {
            let grant = grant.clone();
            async move {
                for directory in directories {
                    subscription.add(&*grant.path(directory)?).await;
                }
                Ok::<_, Error>(())
            }
        }
    };
    add(subscription.clone(), first.directories).await?;
    let adding = subscription.clone();
    let reading = async move {
        let _share = share;
        while let Some(request) = requests.message().await? {
            add(adding.clone(), request.directories).await?;
        }
        Ok::<_, Status>(())
    };
    let events = stream::try_unfold(Box::pin(reading), move |mut reading| {
        let (export, subscription, grant) = (export.clone(), subscription.clone(), grant.clone());
        async move {
            tokio::select! {
                ended = &mut reading => ended.map(|()| None),
                error = export.ended() => Err(error.into()),
                events = subscription.next() => {
                    Ok(Some((grant.reveal(wire::Events::from_iter(events?)), reading)))
                }
            }
        }
    });
    Ok(stream::iter([Ok(wire::Events::default())]).chain(events).boxed())
}
