//! Gossip, failure detection and elections of the Redis cluster bus, without I/O.
