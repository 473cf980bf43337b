# slotmesh sentinel sentinel.yaml
# The sentinel writes its ID and what it learns into this file, so give each one its own copy.

port: 26379
# Other sentinels and clients must be able to reach one of these. Other machines need a password.
bind: [127.0.0.1]
# requirepass-file: /etc/slotmesh/password
metrics-listen: 127.0.0.1:9122

# Each item is a `sentinel` line of sentinel.conf. `monitor` takes a name, the master's address,
# and how many sentinels must agree that it is down.
sentinel:
  - monitor mymaster 127.0.0.1 6379 2
  - down-after-milliseconds mymaster 5000
  - failover-timeout mymaster 60000
