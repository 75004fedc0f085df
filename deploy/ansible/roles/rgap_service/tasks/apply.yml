---
- name: Note the time, to read the journal from there
  ansible.builtin.command: date +@%s.%6N
  register: rgap_service_since
  changed_when: false

- name: Enable the service and start, reload or restart it
  ansible.builtin.systemd:
    name: "{{ rgap_service_name }}.service"
    state: "{{ rgap_service_state }}"
    enabled: true
    daemon_reload: "{{ rgap_service_state == 'restarted' }}"
  register: rgap_service_told
  # run.yml reports a failure later, with the journal's output, unless a restart fixes it.
  failed_when: false

# The journal can lag, and the units of 0.1 report success before the program has done anything.
- name: Wait for the service to log the result of its start or reload
  ansible.builtin.command:
    argv:
      - journalctl
      - --unit={{ rgap_service_name }}.service
      - --since={{ rgap_service_since.stdout }}
      - --output=cat
  register: rgap_service_log
  until: rgap_service_log.stdout is search('listening on |announcing .* every |serving |reloaded |stays in use|Failed to start')
  retries: 15
  delay: 1
  changed_when: false
  when: rgap_service_state != 'started' or rgap_service_told.msg is defined or rgap_service_told.status.ActiveState != 'active'
