# The agent of compose.yaml. It announces the address of the container whose network it shares.
address: "@eth0"
dst: [listener:8271]
interval: 2s
state_file: /var/lib/rgap/agent.json

services:
  web:
    psk_file: /run/secrets/web.key
    health: http://127.0.0.1:9292/web/status
