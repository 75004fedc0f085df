---
# Applies each role to the inventory's group of the same name. See docs/tasks/ansible.md.
# Listeners come first, since they must understand what newer agents send.
- name: Listeners
  hosts: rgap_listener
  become: true
  serial: "{{ rgap_serial | default(1) }}"
  roles: [rgap_listener]

- name: Health of the backends
  hosts: litmus:hapgent
  become: true
  serial: "{{ rgap_serial | default([1, '25%']) }}"
  roles:
    - role: litmus
      when: "'litmus' in group_names"
    - role: hapgent
      when: "'hapgent' in group_names"

# A few hosts at a time, so that a mistake stops the play early. Restarting rgap-agent@NAME can also
# drain its host.
- name: Agents
  hosts: rgap_agent
  become: true
  serial: "{{ rgap_serial | default([1, '25%']) }}"
  roles: [rgap_agent]
