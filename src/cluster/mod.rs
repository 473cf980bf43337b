//! `slotmesh cluster`: shows an operation's plan, asks, and runs it.

mod arguments;
mod console;
mod import;
mod tls;

use std::process::ExitCode;

pub use arguments::Options;
use arguments::{Change, Command, Consent};
use console::{Console, Outcome};
use serde_json::json;
use slotmesh_operations::member::Access;
use slotmesh_operations::{Control, Error, Plan, Progress, Request, Status, Survey};
use tokio::signal::unix::{SignalKind, signal};

const USER_VARIABLE: &str = "SLOTMESH_USER";
const PASSWORD_VARIABLE: &str = "SLOTMESH_PASSWORD";

pub async fn run(options: Options) -> ExitCode {
    let mut console = Console::new(options.json);
    let access = options.tls.load().and_then(|tls| {
        let (user, password) = (std::env::var(USER_VARIABLE).ok(), secret(PASSWORD_VARIABLE)?);
        if user.is_some() && password.is_none() {
            return Err(Error::Refused(format!("{USER_VARIABLE} needs {PASSWORD_VARIABLE}")));
        }
        Ok(Access { tls, user, password, ..Access::default() })
    });
    let access = match access {
        Ok(access) => access,
        Err(error) => return console.finish(Err(error)),
    };
    let outcome = match options.command {
        Command::Status { seed } => {
            let survey = Survey::take(&seed.addresses, &access).await;
            survey
                .map(|it| show(&it.status(), &mut console))
                .map(|_| Outcome::Done)
                .map_err(refusal)
        }
        Command::Check { seed } => {
            let survey = Survey::take_agreed(&seed.addresses, &access).await;
            survey.map(|it| show(&it.status(), &mut console)).map_err(refusal)
        }
        Command::Import(options) => import::run(&options, &access, &mut console).await,
        Command::Change(change) => carry_out(&change, &access, &mut console).await,
    };
    console.finish(outcome)
}

/// The content of the file that `VARIABLE_FILE` names, or else the variable itself.
fn secret(variable: &str) -> Result<Option<String>, Error> {
    let Some(path) = std::env::var_os(format!("{variable}_FILE")) else {
        return Ok(std::env::var(variable).ok());
    };
    let secret = slotmesh_config::read_secret_file(path.as_ref());
    secret.map(Some).map_err(|problem| Error::Refused(format!("{variable}_FILE: {problem}")))
}

/// Whatever goes wrong before the first step, nothing has changed.
fn refusal(error: Error) -> Error {
    Error::Refused(error.to_string())
}

fn show(status: &Status, console: &mut Console) -> Outcome {
    console.record(json!(status));
    console.say(status.to_string().trim_end());
    status.warnings.iter().for_each(|warning| console.say(&format!("Warning: {warning}")));
    status.problems.iter().for_each(|it| console.say(&format!("Problem: {}", it.message)));
    if !status.problems.is_empty() {
        return Outcome::Unhealthy;
    }
    console.say("All nodes agree, and every slot is served.");
    Outcome::Done
}

async fn carry_out(
    change: &Change,
    access: &Access,
    console: &mut Console,
) -> Result<Outcome, Error> {
    let order = change.order()?;
    let mut plan = order.request.plan(order.seeds, access).await.map_err(refusal)?;
    (plan.rate, plan.hold) = (order.pace.rate, order.pace.hold);
    console.record(json!({ "plan": plan }));
    if plan.steps.is_empty() {
        console.say(&format!("{plan}Nothing to do."));
        return Ok(Outcome::Done);
    }
    console.say(format!("Plan:\n{plan}").trim_end());
    if let Some(outcome) = withheld(order.consent, console) {
        return Ok(outcome);
    }
    let control = Control::new(progress_printer(&plan, console));
    interruptible(plan.run(access, &control), || control.cancel()).await?;
    console.say(match order.request {
        Request::Create { .. } => "The cluster is formed and serves every slot.",
        Request::AddNode { replica: false, replica_of: None, .. } => {
            "Done. `slotmesh cluster rebalance` gives the new master its slots."
        }
        _ => "Done.",
    });
    Ok(Outcome::Done)
}

/// How the command ends, if it is not to go on.
fn withheld(consent: &Consent, console: &Console) -> Option<Outcome> {
    if consent.dry_run {
        return Some(Outcome::Planned);
    }
    (!consent.yes && !console.ask("Go ahead?")).then_some(Outcome::Declined)
}

fn progress_printer(plan: &Plan, console: &Console) -> impl Fn(&Progress) + use<> {
    let (steps, meter) =
        (Vec::from_iter(plan.steps.iter().map(ToString::to_string)), console.meter());
    move |progress| {
        let heading = format!("[{}/{}] {}", progress.step + 1, steps.len(), steps[progress.step]);
        let detail = console::gauge(progress.fraction, progress.remaining_ms, &progress.doing);
        meter.show(&heading, &detail, || json!(progress));
    }
}

/// The first SIGINT or SIGTERM calls `stop` and lets the work wind down. The second abandons it.
async fn interruptible<T>(
    work: impl Future<Output = Result<T, Error>>,
    stop: impl FnOnce(),
) -> Result<T, Error> {
    let listen = |kind| {
        signal(kind).map_err(|error| Error::Refused(format!("cannot handle signals: {error}")))
    };
    let (mut interrupt, mut terminate) =
        (listen(SignalKind::interrupt())?, listen(SignalKind::terminate())?);
    let (mut work, mut stop) = (std::pin::pin!(work), Some(stop));
    loop {
        tokio::select! {
            outcome = &mut work => return outcome,
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
        stop.take().ok_or(Error::Cancelled)?();
    }
}
