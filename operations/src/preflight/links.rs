//! What keeps one node from talking to another: on the bus, as a replica, or to send it keys.

use slotmesh_protocol::resp::Value;
use slotmesh_rdb::Reader;
use slotmesh_store::Packing;

use super::Party;
use crate::member::{Access, Info, Member, MemberError};
use crate::refusal::WriteRefusal;
use crate::{Error, Peer, refuse};

/// Valkey's own RDB versions begin here.
const FIRST_VALKEY_FORMAT: u16 = 80;
/// A payload ends with its RDB version, in two bytes, and a checksum.
const FOOTER_BYTES: usize = 10;

/// What a node requires of its peers on the cluster bus.
struct BusTerms {
    uses_tls: bool,
    secrets: Vec<String>,
    needs_secret: bool,
}

impl BusTerms {
    async fn of(peer: &Peer, access: &Access) -> Result<Option<Self>, Error> {
        let mut node = Party::connect(peer, access).await?;
        if node.setting("cluster-enabled").await?.is_none() {
            return Ok(None);
        }
        let (own, also) =
            (node.setting("cluster-secret").await?, node.setting("cluster-secret-also").await?);
        Ok(Some(BusTerms {
            uses_tls: node.is_set("tls-cluster").await?,
            needs_secret: own.is_some() && node.is_set("cluster-secret-required").await?,
            secrets: own.into_iter().chain(also).collect(),
        }))
    }
}

/// The existing members already talk to each other, so it is enough to check against one.
pub(super) async fn check_bus(
    nodes: &[Peer],
    members: &[Peer],
    access: &Access,
) -> Result<(), Error> {
    let Some(host) = members.iter().find(|it| !nodes.contains(it)).or(nodes.first()) else {
        return Ok(());
    };
    let Some(ours) = BusTerms::of(host, access).await? else { return Ok(()) };
    for node in nodes.iter().filter(|it| *it != host) {
        let Some(theirs) = BusTerms::of(node, access).await? else { continue };
        let shares_secret = ours.secrets.iter().any(|it| theirs.secrets.contains(it));
        if ours.uses_tls != theirs.uses_tls {
            refuse!("{node} cannot meet {host}: only one of them has tls-cluster");
        } else if (ours.needs_secret || theirs.needs_secret) && !shares_secret {
            refuse!("{node} cannot meet {host}: they do not have the same cluster-secret");
        }
    }
    Ok(())
}

/// Why a node that has the master's data could not follow it.
pub(super) async fn sync_obstacle(
    replica: &Peer,
    master: &Peer,
    access: &Access,
) -> Result<Option<String>, Error> {
    let (mut replica, mut master) =
        (Party::connect(replica, access).await?, Party::connect(master, access).await?);
    let Some(password) = replica.member.setting("masterauth").await? else { return Ok(None) };
    let uses_tls = replica.is_set("tls-replication").await?;
    let (port, state) = if uses_tls { ("tls-port", "on") } else { ("port", "off") };
    if master.setting(port).await?.as_deref() == Some("0") {
        return Ok(Some(format!("its tls-replication is {state}, and the master has no {port}")));
    }
    let login = Login { user: replica.setting("masteruser").await?, password, uses_tls };
    login.obstacle(master, &["PSYNC", "?", "-1"]).await
}

/// Why a node that lacks the master's data could not become its replica.
pub(super) async fn full_sync_obstacle(
    replica: &Peer,
    master: &Peer,
    access: &Access,
) -> Result<Option<String>, Error> {
    if let Some(cause) = sync_obstacle(replica, master, access).await? {
        return Ok(Some(cause));
    }
    let (mut replica, mut master) =
        (Party::connect(replica, access).await?, Party::connect(master, access).await?);
    // A replica begins with `PING`, and gives up if that fails.
    if let Some(refusal) = WriteRefusal::of_disk(&mut master.member).await? {
        return Ok(Some(format!("the master takes no new replica while {refusal}")));
    }
    if let Some(&db) = master.info.databases().last()
        && matches!(replica.member.call(&["SELECT", &db.to_string()]).await?, Value::Error(_))
    {
        return Ok(Some(format!("the master has keys in database {db}, which it lacks")));
    }
    // Valkey writes its snapshot in a version that suits the replica.
    match master.info.is_valkey() {
        true => Ok(None),
        false => format_obstacle(&mut master, &mut replica).await,
    }
}

/// How one node logs in to another.
pub(super) struct Login {
    pub(super) user: Option<String>,
    /// Empty for none.
    pub(super) password: String,
    pub(super) uses_tls: bool,
}

impl Login {
    /// Tries the login at `server`, and checks that the user may run `command`. The connection
    /// cannot be reused afterwards.
    pub(super) async fn obstacle(
        &self,
        mut server: Party<'_>,
        command: &[&str],
    ) -> Result<Option<String>, Error> {
        let (peer, member) = (server.peer, &mut server.member);
        if self.password.is_empty() && self.uses_tls {
            // Its certificate may log it in.
            return Ok(None);
        }
        let user = self.user.as_deref().filter(|_| !self.password.is_empty());
        let denied = denial(member, user.unwrap_or("default"), command).await?;
        if self.password.is_empty() {
            member.call(&["RESET"]).await?;
            if matches!(member.call(&["PING"]).await?, Value::Error(it) if it.starts_with("NOAUTH"))
            {
                return Ok(Some(format!("{peer} needs a password, and it has no masterauth")));
            }
        } else {
            let words = ["AUTH"].into_iter().chain(user).chain([self.password.as_str()]);
            if let Value::Error(error) = member.call(&Vec::from_iter(words)).await? {
                return Ok(Some(format!("{peer} refuses its masteruser and masterauth: {error}")));
            }
        }
        Ok(denied.map(|denial| format!("at {peer}, {denial}")))
    }
}

/// Why a user may not run a command, if the server can tell.
pub(crate) async fn denial(
    server: &mut Member,
    user: &str,
    command: &[&str],
) -> Result<Option<String>, MemberError> {
    let reply = server.call(&[&["ACL", "DRYRUN", user], command].concat()).await?;
    Ok(reply.as_str().filter(|text| *text != "OK").map(String::from))
}

/// Why `reader` cannot load the snapshots or `DUMP` payloads of `writer`.
pub(super) async fn format_obstacle(
    writer: &mut Party<'_>,
    reader: &mut Party<'_>,
) -> Result<Option<String>, Error> {
    let is_readable = if writer.info.is_slotmesh() || reader.info.is_valkey() {
        // slotmesh nodes write the oldest RDB version that can hold the data, and the versions that
        // Valkey accepts depend on its settings.
        true
    } else if reader.info.is_slotmesh() {
        let is_this_version = reader.info.text("slotmesh_version") == env!("CARGO_PKG_VERSION");
        !is_this_version || reads_format_of(&mut writer.member, &writer.info).await?
    } else {
        let versions = format(&mut writer.member).await?.zip(format(&mut reader.member).await?);
        versions.is_none_or(|(written, read)| written <= read)
    };
    let [writer, reader] = [&writer.info, &reader.info].map(|it| it.server().unwrap_or_default());
    Ok((!is_readable).then(|| format!("{reader} cannot read the RDB format of {writer}")))
}

/// Whether this program reads the RDB version that a server writes.
pub(crate) async fn reads_format_of(server: &mut Member, info: &Info) -> Result<bool, MemberError> {
    let header = match format(server).await?.filter(|_| !info.is_slotmesh()) {
        Some(version @ FIRST_VALKEY_FORMAT..) => format!("VALKEY{version:03}"),
        Some(version) => format!("REDIS{version:04}"),
        None => return Ok(true),
    };
    Ok(Reader::new(header.as_bytes(), &Packing::default()).is_ok())
}

/// The RDB version of a stock server, from 7.0 on.
async fn format(server: &mut Member) -> Result<Option<u16>, MemberError> {
    let payload = server.call(&["FUNCTION", "DUMP"]).await?;
    let footer = payload.as_bytes().and_then(<[u8]>::last_chunk::<FOOTER_BYTES>);
    Ok(footer.map(|footer| u16::from_le_bytes([footer[0], footer[1]])))
}
