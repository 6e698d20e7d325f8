apiVersion: v2
name: rowmq
description: The RowMQ operator, and a message broker whose only state is a SQL database
type: application
version: 0.1.0
appVersion: "0.1.0"
keywords: [message-queue, operator, postgresql, mysql, sqlite]
