# The broker's configuration: rowmq serve --config rowmq.yaml --manifests manifests.yaml
alerts:
  mail:
    url: {env: SMTP_URL}
    from: rowmq@example.com
    allowedDomains: [example.com]
  channels:
    - name: ops
      type: Slack
      url: {env: SLACK_URL}
      default: true
