//! Sees the object store's answers before its library does, which drops their headers.

use std::fmt;

use async_trait::async_trait;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
    ReqwestConnector,
};

#[derive(Debug)]
pub(super) struct Connector {
    /// The one that requests are signed for.
    pub region: String,
}

/// The region that the store says the bucket is in.
#[derive(Debug)]
pub(super) struct OtherRegion(pub String);

#[derive(Debug)]
struct Service {
    client: HttpClient,
    region: String,
}

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let client = ReqwestConnector::default().connect(options)?;
        Ok(HttpClient::new(Service { client, region: self.region.clone() }))
    }
}

#[async_trait]
impl HttpService for Service {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let is_delete = request.method() == "DELETE";
        let response = self.client.execute(request).await.map_err(|error| match error.kind() {
            // The library repeats only a delete that was never sent. No name is ever used for
            // other content, so any may be repeated.
            HttpErrorKind::Timeout | HttpErrorKind::Interrupted if is_delete => {
                HttpError::new(HttpErrorKind::Request, error)
            }
            _ => error,
        })?;
        let region = response.headers().get("x-amz-bucket-region").and_then(|it| it.to_str().ok());
        match (response.status().as_u16(), region) {
            (301 | 400, Some(region)) if region != self.region => {
                Err(HttpError::new(HttpErrorKind::Unknown, OtherRegion(region.to_owned())))
            }
            _ => Ok(response),
        }
    }
}

impl fmt::Display for OtherRegion {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "the bucket is in the region {}", self.0)
    }
}

impl std::error::Error for OtherRegion {}
