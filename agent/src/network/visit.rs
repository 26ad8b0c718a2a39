//! Short exchanges, for a site with no process that stays running.

use std::time::Duration;

use cokg_common::protocol::{Assignment, Batch};
use cokg_common::wire::LONGEST_WAIT;
use cokg_common::wire::v1::next_response::Instruction;

use super::Connection;
use super::diagnosis::Fault;
use super::link::{Departure, Link, SharedSite};
use crate::{AgentError, Site, Step};

/// What one exchange with the coordinator found.
#[derive(Debug)]
#[non_exhaustive]
pub enum Contact {
    /// The site has warm-up points to evaluate first.
    WarmingUp,
    /// Pass this to [`Site::take`] to accept it.
    Offered(Assignment),
    /// Likewise, for a site that takes several points at once.
    OfferedBatch(Batch),
    /// The coordinator has this site's posterior, and waits for others.
    Waiting {
        /// The round that is open.
        round: u32,
        /// How many sites it still lacks.
        missing_sites: u32,
    },
    /// The study is over, and the site has stored the answer.
    Done,
}

impl From<Fault> for AgentError {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::NotJoined => Self::Unreachable("it has just restarted; try again".into()),
            Fault::Passing(cause) => Self::Unreachable(cause),
            Fault::Final(error) => error,
        }
    }
}

/// Joins, sends a posterior if one is wanted, and learns what is next. It never retries.
///
/// The site is offered batches only after [`Site::work_by_hand`].
pub async fn contact(mut site: Site, connection: Connection) -> Result<Contact, AgentError> {
    site.take_batches_only_if_asked();
    exchange(&SharedSite::new(site), connection, Errand::Look).await
}

/// How far an exchange goes.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Errand {
    /// It only learns of the study, and gives [`Contact::WarmingUp`].
    Join,
    /// It sends any posterior, and sees what is there.
    Look,
    /// It stays until there are points or an answer.
    Wait,
}

pub(crate) async fn exchange(
    site: &SharedSite,
    connection: Connection,
    errand: Errand,
) -> Result<Contact, AgentError> {
    let mut link = Link::new(site.clone(), connection).await?;
    link.join().await?;
    if errand == Errand::Join || site.with(|site| Ok(site.is_warming_up())).await? {
        return Ok(Contact::WarmingUp);
    }
    let (mut wait, mut last_wait) = (Duration::ZERO, None);
    loop {
        let response = link.poll(wait).await?;
        match link.follow(response).await? {
            Some(Step::Offered(batch)) => {
                return Ok(batch.single().map_or(Contact::OfferedBatch(batch), Contact::Offered));
            }
            Some(Step::Wait { round, missing_sites }) if errand == Errand::Wait => {
                if last_wait.replace((round, missing_sites)) != last_wait {
                    tracing::info!("round {round} is waiting for {missing_sites} site(s)");
                }
                wait = LONGEST_WAIT;
            }
            // Nobody is missing, so the coordinator is choosing the points right now.
            Some(Step::Wait { missing_sites: 0, .. }) if wait.is_zero() => {
                wait = Duration::from_secs(5)
            }
            Some(Step::Wait { round, missing_sites }) => {
                return Ok(Contact::Waiting { round, missing_sites });
            }
            Some(Step::Done(_)) => {
                let _ = link.leave(Departure::ForNow).await;
                return Ok(Contact::Done);
            }
            Some(Step::Report(_)) | None => {}
        }
    }
}

/// Tells the coordinator to stop waiting for this site. What the site has sent goes on counting, and
/// its next contact brings it back.
pub async fn leave(site: Site, connection: Connection) -> Result<(), AgentError> {
    say_goodbye(SharedSite::new(site), connection, Departure::ForNow).await
}

/// Like [`leave`], but the coordinator also drops what the site has sent, so that later answers do not
/// rest on it.
pub async fn withdraw(site: Site, connection: Connection) -> Result<(), AgentError> {
    say_goodbye(SharedSite::new(site), connection, Departure::Withdrawing).await
}

pub(crate) async fn say_goodbye(
    site: SharedSite,
    connection: Connection,
    departure: Departure,
) -> Result<(), AgentError> {
    let mut link = Link::new(site.clone(), connection).await?;
    let is_current = match link.join().await {
        Ok(()) => true,
        Err(Fault::Final(AgentError::Changed(_))) => false,
        Err(fault) => return Err(fault.into()),
    };
    if departure == Departure::Withdrawing {
        site.with(|site| site.note_withdrawal()).await?;
    }
    // The report that stays behind should have the newest results. Leaving never sends a first one.
    if is_current && site.with(|site| Ok(site.standing.has_standing_report())).await? {
        let renew = async {
            let response = link.poll(Duration::ZERO).await?;
            if matches!(response.instruction, Some(Instruction::Survey(_))) {
                link.follow(response).await?;
            }
            Ok::<(), AgentError>(())
        };
        // The site has just joined again, so it must leave whatever happens here.
        if let Err(error) = renew.await {
            tracing::warn!("the study goes on without this site's newest results: {error}");
        }
    }
    Ok(link.leave(departure).await?)
}
