//! A site made of bare gRPC calls, which can say what an agent never would.

use cokg_common::kit::Kit;
use cokg_common::wire::v1::coordinator_client::CoordinatorClient;
use cokg_common::wire::v1::next_response::Instruction;
use cokg_common::wire::{SITE_METADATA, v1};
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};
use tonic::{Request, Status};

use crate::harness::Lab;

pub struct Client {
    pub calls: CoordinatorClient<Channel>,
    pub name: String,
}

pub fn plain_channel(address: &str) -> Channel {
    Endpoint::from_shared(format!("http://{address}")).unwrap().connect_lazy()
}

pub fn kit(lab: &Lab, site: &str) -> Kit {
    Kit::parse(lab.read(&format!("hub/{site}.kit")).as_bytes()).unwrap()
}

/// A belief with independent candidates.
pub fn dense(mean: Vec<f64>) -> v1::Posterior {
    let size = mean.len();
    let entries = (0..size * size).map(|at| f64::from(at / size == at % size)).collect();
    let covariance = Some(v1::posterior::Covariance::Dense(v1::DenseCovariance { entries }));
    v1::Posterior { mean, noise_variance: 0.1, records: 1, covariance, evidence: None }
}

impl Client {
    pub fn plain(address: &str, name: &str) -> Self {
        Self { calls: CoordinatorClient::new(plain_channel(address)), name: name.into() }
    }

    /// Trusts `authority`, proves the identity in `kit` if there is one, and claims `name`.
    pub fn secure(address: &str, authority: &str, kit: Option<&Kit>, name: &str) -> Self {
        let tls = ClientTlsConfig::new().ca_certificate(Certificate::from_pem(authority));
        let tls = kit
            .iter()
            .fold(tls, |tls, kit| tls.identity(Identity::from_pem(&kit.certificate, &kit.key)));
        let endpoint =
            Endpoint::from_shared(format!("https://{address}")).unwrap().tls_config(tls).unwrap();
        Self { calls: CoordinatorClient::new(endpoint.connect_lazy()), name: name.into() }
    }

    pub fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        request.metadata_mut().insert(SITE_METADATA, self.name.parse().unwrap());
        request
    }

    pub async fn join(&mut self) -> Result<v1::JoinResponse, Status> {
        Ok(self.calls.join(self.request(v1::JoinRequest {})).await?.into_inner())
    }

    pub async fn next(
        &mut self,
        finished_round: u32,
        wait_milliseconds: u32,
    ) -> Result<Instruction, Status> {
        let progress = Some(v1::Progress { finished_round, ..Default::default() });
        let response =
            self.calls.next(self.request(v1::NextRequest { progress, wait_milliseconds })).await?;
        Ok(response.into_inner().instruction.unwrap())
    }

    /// Reports for a round, having finished the one before.
    pub async fn report(&mut self, round: u32, posterior: v1::Posterior) -> Result<(), Status> {
        let progress = Some(v1::Progress { finished_round: round - 1, ..Default::default() });
        let report =
            v1::ReportRequest { progress, round, posterior: Some(posterior), ..Default::default() };
        self.calls.report(self.request(report)).await.map(drop)
    }
}
