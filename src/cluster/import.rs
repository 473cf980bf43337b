//! `slotmesh cluster import`

use std::path::PathBuf;

use clap::{ArgGroup, Args, ValueEnum};
use serde_json::json;
use slotmesh_operations::import::{
    Import, ImportProgress, Imported, Overwrite, Phase, Server, Source, Until, Verify,
};
use slotmesh_operations::member::Access;
use slotmesh_operations::{Control, Error, size};
use slotmesh_protocol::topology::Address;

use super::arguments::{Target, parse_address};
use super::console::{Console, Meter, Outcome, gauge};
use super::{interruptible, refusal, withheld};

const PASSWORD_VARIABLE: &str = "SLOTMESH_SOURCE_PASSWORD";

#[derive(Args)]
#[command(group(ArgGroup::new("source").required(true)))]
#[command(after_help = format!("The source's password, if any, is read from {PASSWORD_VARIABLE}, or from the file that {PASSWORD_VARIABLE}_FILE names."))]
pub(super) struct Options {
    #[command(flatten)]
    target: Target,
    /// The standalone Redis or Valkey to follow, as HOST:PORT
    #[arg(long, value_name = "ADDR", value_parser = parse_address, group = "source")]
    from: Option<Address>,
    /// An RDB file to load instead
    #[arg(long, value_name = "FILE", group = "source")]
    rdb: Option<PathBuf>,
    /// The user to log in to the source as
    #[arg(long, value_name = "NAME", conflicts_with = "rdb")]
    source_user: Option<String>,
    /// Overwrite keys and functions that the cluster already has
    #[arg(long, conflicts_with = "flush")]
    replace: bool,
    /// Delete all the cluster's keys and functions first
    #[arg(long)]
    flush: bool,
    /// Compare every key on both sides; the source may be written meanwhile
    #[arg(long)]
    verify: bool,
    /// Only compare, with a source that is not being written
    #[arg(long, conflicts_with_all = ["replace", "flush", "verify", "until"])]
    verify_only: bool,
    /// When to stop following the source
    #[arg(long, value_enum, default_value_t = End::Interrupted, conflicts_with = "rdb")]
    until: End,
    #[command(flatten)]
    source_tls: Box<super::tls::Source>,
}

#[derive(Clone, Copy, ValueEnum)]
enum End {
    /// After Ctrl-C or SIGTERM, as soon as it is safe to switch
    Interrupted,
    /// As soon as it is safe to switch
    Quiet,
    /// As soon as the cluster is in step, though writes go on
    CaughtUp,
}

impl Options {
    fn import(&self) -> Result<Import, Error> {
        let password = super::secret(PASSWORD_VARIABLE)?;
        let credentials = match self.source_user.clone() {
            Some(user) => vec![user, password.unwrap_or_default()],
            None => Vec::from_iter(password),
        };
        let tls = self.source_tls.load()?;
        Ok(Import {
            source: match self.from.clone() {
                Some(address) => Source::Server(Server { address, credentials, tls }),
                None => Source::File(self.rdb.clone().unwrap_or_default()),
            },
            overwrite: match (self.flush, self.replace) {
                (true, _) => Overwrite::Flush,
                (_, true) => Overwrite::Replace,
                _ => Overwrite::Never,
            },
            until: match self.until {
                End::Interrupted => Until::Told,
                End::Quiet => Until::Quiet,
                End::CaughtUp => Until::CaughtUp,
            },
            verify: match (self.verify_only, self.verify) {
                (true, _) => Verify::Only,
                (_, true) => Verify::Also,
                _ => Verify::No,
            },
        })
    }
}

pub(super) async fn run(
    options: &Options,
    access: &Access,
    console: &mut Console,
) -> Result<Outcome, Error> {
    let (import, Target { seed, consent }) = (options.import()?, &options.target);
    let plan = import.plan(&seed.addresses, access).await.map_err(refusal)?;
    console.record(json!({ "plan": plan }));
    console.say(format!("Plan:\n{plan}").trim_end());
    let writes = import.verify != Verify::Only;
    if let Some(outcome) = (writes || consent.dry_run).then(|| withheld(consent, console)).flatten()
    {
        return Ok(outcome);
    }
    let (meter, until) = (console.meter(), import.until);
    let control = Control::new(move |progress| show(&meter, progress, until));
    let meter = console.meter();
    let stop = || {
        meter.note("Stopping once that loses no write. Interrupt again to stop now.");
        control.cancel();
    };
    let imported = interruptible(plan.run(&control), stop).await.inspect_err(|_| {
        if writes {
            meter.note("The import is not complete. Run it again with --flush, or with --replace.");
        }
    })?;
    console.record(json!(imported));
    Ok(conclude(&import, &imported, console))
}

fn show(meter: &Meter, progress: &ImportProgress, until: Until) {
    let &ImportProgress { phase, keys_done, keys_total, writes, lag_bytes, lag_ms, .. } = progress;
    let heading = match (phase, until) {
        (Phase::Copying, _) => "Copying the snapshot",
        (Phase::CatchingUp, _) => "Catching up with the source's writes",
        (Phase::Verifying, _) => "Comparing both sides",
        (Phase::InStep, Until::CaughtUp) => "In step.",
        (Phase::InStep, _) => "In step. To switch, first stop the source's writers.",
        (Phase::SafeToSwitch, Until::Told) => {
            "Safe to switch: the cluster has every write. Press Ctrl-C, then start the writers on it."
        }
        (Phase::SafeToSwitch, _) => "Safe to switch: the cluster has every write.",
    };
    let detail = if matches!(phase, Phase::Copying | Phase::Verifying) {
        let fraction = keys_done as f64 / keys_total.max(keys_done).max(1) as f64;
        gauge(fraction, progress.remaining_ms, &format!("{keys_done} of {keys_total} keys"))
    } else {
        format!("lag {lag_ms} ms, {}; {writes} writes applied", size(lag_bytes))
    };
    meter.show(heading, &detail, || json!(progress));
}

fn conclude(import: &Import, imported: &Imported, console: &mut Console) -> Outcome {
    let Imported { keys, writes, verification } = imported;
    if import.verify != Verify::Only {
        console.say(&format!("Imported {keys} keys and {writes} later writes."));
    }
    let Some(it) = verification else { return Outcome::Done };
    if it.different > 0 {
        it.examples.iter().for_each(|example| console.say(&format!("Difference: {example}")));
        console.say(&format!("{} of {} keys differ.", it.different, it.compared));
        return Outcome::Unhealthy;
    }
    console.say(&format!("Verified: both sides are equal in {} keys.", it.compared));
    if it.unrelated > 0 {
        console.say(&format!("The cluster also has {} keys from before the import.", it.unrelated));
    }
    Outcome::Done
}
