# An agent for the listener in rgap.yaml. Its two services stand in for two hosts of the group web:
# one is scored by litmus, and the other follows hapgent.
socket: agent.sock
dst: [127.0.0.1:8271]
psk_file: rgap.key
group: web
port: 8080
services:
  one:
    name: web-1
    address: 127.1.2.3
    health: http://127.0.0.1:9292/web/status
  two:
    name: web-2
    address: 127.1.2.4
    health: agent://127.0.0.1:9777
