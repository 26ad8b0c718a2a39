//! Asking a running coordinator whether it serves, for container health checks.

use std::time::Duration;

use tonic::transport::{Certificate, ClientTlsConfig, Endpoint};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

use crate::ServerError;
use crate::authority::Authority;

/// Makes a gRPC health check at `address`, over TLS if there is an authority.
pub async fn check_health(address: &str, authority: Option<&Authority>) -> Result<(), ServerError> {
    const PATIENCE: Duration = Duration::from_secs(5);
    let check = async {
        let scheme = if authority.is_some() { "https" } else { "http" };
        let mut endpoint = Endpoint::from_shared(format!("{scheme}://{address}"))?;
        if let Some(authority) = authority {
            let tls = ClientTlsConfig::new()
                .ca_certificate(Certificate::from_pem(authority.certificate()));
            endpoint = endpoint.tls_config(tls.domain_name(authority.first_host()))?;
        }
        let reply = HealthClient::new(endpoint.connect().await?)
            .check(HealthCheckRequest::default())
            .await?;
        Ok::<_, Box<dyn std::error::Error + Send + Sync>>(reply.get_ref().status())
    };
    match tokio::time::timeout(PATIENCE, check).await {
        Ok(Ok(ServingStatus::Serving)) => Ok(()),
        _ => Err(ServerError::Transport(format!("nothing healthy answers at {address}"))),
    }
}
