# The dashboard: slotmesh dashboard dashboard.yaml
# The cluster runs without it.

listen: 127.0.0.1:8080

# Any nodes of the cluster. One live seed is enough to find the rest.
seeds:
  - 127.0.0.1:7000
  - 127.0.0.1:7001
  - 127.0.0.1:7002
# The dashboard's login at the nodes. With no user, it is their requirepass.
# node-user: mesh
# node-password-file: /etc/slotmesh/mesh.secret

# How often each node is asked, and how long it may take to answer.
poll-interval: 500ms
poll-timeout: 2s

# Off loopback a token is required. A browser asks for it as the password, with any user name.
# token-file: /etc/slotmesh/token
# A second token, which shows everything and changes nothing.
# read-only-token-file: /etc/slotmesh/read-only-token
# Names that the page is opened under, besides localhost and IP addresses.
# allowed-hosts: [dashboard.example.com]

# text, or json for one object a line.
log-format: text

# TLS for browsers, and to the nodes.
# https: yes
# tls-backend: yes
# tls-cert-file: /etc/slotmesh/own.crt
# tls-key-file: /etc/slotmesh/own.key
# tls-ca-cert-file: /etc/slotmesh/ca.crt
