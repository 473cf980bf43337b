//! Commands on channels.

use super::notation::*;

pub(super) const SPECS: &[Spec] = specs! { PubSub:
    Psubscribe "psubscribe" -2 [PUBSUB NOSCRIPT LOADING STALE] [] "2.0.0" .route(Proxy)
        => "pattern...", "Listens to the channels that match patterns";
    Publish "publish" 3 [PUBSUB LOADING STALE FAST MAY_REPLICATE] [] "2.0.0"
        => "channel message", "Sends a message to a channel's listeners";
    Pubsub "pubsub" -2 [] [] "2.8.0"
        => "", "Describes channels and their listeners";
    PubsubChannels "pubsub|channels" -2 [PUBSUB LOADING STALE] [] "2.8.0"
        .spread(AllMasters, Merge::Union)
        => "[pattern]", "Lists the channels that have listeners";
    PubsubHelp "pubsub|help" 2 [LOADING STALE] [] "6.2.0" .route(Proxy)
        => "", "Lists the subcommands";
    PubsubNumpat "pubsub|numpat" 2 [PUBSUB LOADING STALE] [] "2.8.0"
        .spread(AllMasters, Merge::Special)
        => "", "Counts the patterns that have listeners";
    PubsubNumsub "pubsub|numsub" -2 [PUBSUB LOADING STALE] [] "2.8.0"
        .spread(AllMasters, Merge::SumByName)
        => "[channel...]", "Counts the listeners of channels";
    PubsubShardchannels "pubsub|shardchannels" -2 [PUBSUB LOADING STALE] [] "7.0.0"
        .spread(AllMasters, Merge::Union)
        => "[pattern]", "Lists the shard channels that have listeners";
    PubsubShardnumsub "pubsub|shardnumsub" -2 [PUBSUB LOADING STALE] [] "7.0.0"
        .spread(AllMasters, Merge::SumByName)
        => "[shardchannel...]", "Counts the listeners of shard channels";
    Punsubscribe "punsubscribe" -1 [PUBSUB NOSCRIPT LOADING STALE] [] "2.0.0" .route(Proxy)
        => "[pattern...]", "Stops listening to patterns";
    Spublish "spublish" 3 [PUBSUB LOADING STALE FAST MAY_REPLICATE] [] "7.0.0"
        .keys(&[one(1, CHANNEL)])
        => "shardchannel message", "Sends a message to a shard channel's listeners";
    Ssubscribe "ssubscribe" -2 [PUBSUB NOSCRIPT LOADING STALE] [] "7.0.0" .keys(&[rest(1, CHANNEL)])
        .route(Proxy)
        => "shardchannel...", "Listens to shard channels";
    Subscribe "subscribe" -2 [PUBSUB NOSCRIPT LOADING STALE] [] "2.0.0" .route(Proxy)
        => "channel...", "Listens to channels";
    Sunsubscribe "sunsubscribe" -1 [PUBSUB NOSCRIPT LOADING STALE] [] "7.0.0"
        .keys(&[rest(1, CHANNEL)]) .route(Proxy)
        => "[shardchannel...]", "Stops listening to shard channels";
    Unsubscribe "unsubscribe" -1 [PUBSUB NOSCRIPT LOADING STALE] [] "2.0.0" .route(Proxy)
        => "[channel...]", "Stops listening to channels";
};
