---
# No defaults are added to a config given as text, nor for version 0.1, which lacks these settings.
rgap_listener_full_config: >-
  {{ rgap_listener_config | to_json | from_json
     | rgap_listener_defaults(rgap_listener_state_file, rgap_listener_min_up, rgap_listener_retry_every)
     if rgap_listener_config is mapping and rgap_listener_version | string is not match('0[.]1[.]')
     else rgap_listener_config }}
