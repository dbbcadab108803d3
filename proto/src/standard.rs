//! The services that gRPC tools expect beside ours: health and reflection.

use tonic::service::Routes;
use tonic_health::pb::{FILE_DESCRIPTOR_SET as HEALTH, health_server::HealthServer};
pub use tonic_health::{ServingStatus, server::HealthReporter};
use tonic_reflection::server::Builder;

use crate::{Error, Result};

const LARDER: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// `service` is the full name of the one in `routes`. Its health is for the caller to report.
pub fn with_standard_services(
    routes: Routes,
    service: &str,
    health: HealthReporter,
) -> Result<Routes> {
    let reflection = || {
        Builder::configure()
            .register_encoded_file_descriptor_set(LARDER)
            .register_encoded_file_descriptor_set(HEALTH)
            .with_service_name(service)
            .with_service_name("grpc.health.v1.Health")
    };
    let health = tonic_health::server::HealthService::from_health_reporter(health);
    Ok(routes
        .add_service(HealthServer::new(health))
        .add_service(reflection().build_v1().map_err(Error::protocol)?)
        .add_service(reflection().build_v1alpha().map_err(Error::protocol)?))
}
