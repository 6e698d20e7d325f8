# The follower's configuration: rowmq serve --config rowmq.yaml --manifests manifests.yaml
listen: 127.0.0.1:7451
database: sqlite://follower.db
remotes:
  - name: eu
    url: http://127.0.0.1:7450
    groupPrefix: us
    topics: [orders]
