//! `slotmesh cluster`: shows an operation's plan, asks, and runs it.

use std::io::{self, Write};

use anyhow::bail;
use clap::{Args, Subcommand};
use slotmesh_dashboard::Access;
use slotmesh_dashboard::operations::CreatePlan;
use slotmesh_protocol::topology::Address;

const PASSWORD_VARIABLE: &str = "SLOTMESH_PASSWORD";

#[derive(Subcommand)]
pub enum Command {
    /// Form a cluster out of empty, running nodes
    #[command(after_help = format!("The nodes' password, if any, is read from {PASSWORD_VARIABLE}."))]
    Create {
        /// The nodes, as HOST:PORT
        #[arg(required = true, value_name = "ADDR", value_parser = parse_address)]
        nodes: Vec<Address>,
        /// Replicas for each master
        #[arg(long, default_value_t = 0)]
        replicas: usize,
        #[command(flatten)]
        consent: Consent,
    },
}

#[derive(Args)]
pub struct Consent {
    /// Do not ask before changing anything
    #[arg(long)]
    yes: bool,
    /// Show the plan and change nothing
    #[arg(long)]
    dry_run: bool,
}

impl Consent {
    /// Whether to go on. Declining is an error, so that a script does not take it for success.
    fn given(&self) -> anyhow::Result<bool> {
        if !self.yes && !self.dry_run {
            print!("Go ahead? [y/N] ");
            io::stdout().flush()?;
            let answer = io::stdin().lines().next().transpose()?.unwrap_or_default();
            if !matches!(answer.trim().to_ascii_lowercase().as_str(), "y" | "yes") {
                bail!("nothing was changed; --yes skips the question");
            }
        }
        Ok(!self.dry_run)
    }
}

fn parse_address(text: &str) -> Result<Address, &'static str> {
    Address::parse(text).filter(|address| !address.host.is_empty()).ok_or("expected HOST:PORT")
}

pub async fn run(command: Command) -> anyhow::Result<()> {
    let access = Access { password: std::env::var(PASSWORD_VARIABLE).ok(), ..Access::default() };
    let Command::Create { nodes, replicas, consent } = command;
    let plan = CreatePlan::new(&nodes, replicas)?;
    plan.check(&access).await?;
    print!("{plan}");
    if consent.given()? {
        plan.run(&access).await?;
        println!("The cluster is formed and serves every slot.");
    }
    Ok(())
}
