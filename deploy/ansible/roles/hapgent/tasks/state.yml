---
- name: Look for the state file's folder
  ansible.builtin.stat:
    path: "{{ hapgent_state_file | dirname }}"
  register: hapgent_folder

# An existing folder may be shared, such as /etc, so it keeps its owner. If hapgent cannot create
# files there, it overwrites the state file in place.
- name: Create the state file's folder
  ansible.builtin.file:
    path: "{{ hapgent_state_file | dirname }}"
    state: directory
    owner: "{{ hapgent_user }}"
    group: "{{ hapgent_group }}"
    mode: "0755"
  when: not hapgent_folder.stat.exists

- name: Create the state file if it is missing
  ansible.builtin.copy:
    content: "{{ {'status': hapgent_status | upper} | to_json }}\n"
    dest: "{{ hapgent_state_file }}"
    force: false
    mode: "0664"

- name: Set the state file's permissions and validate it
  when: not ansible_check_mode
  block:
    - name: Make the state file writable by hapgent
      ansible.builtin.file:
        path: "{{ hapgent_state_file }}"
        owner: "{{ hapgent_user }}"
        group: "{{ hapgent_group }}"
        mode: u+rw

    - name: Validate the state file
      ansible.builtin.command:
        argv: "{{ rgap_service_run + ['check', hapgent_state_file] }}"
        chdir: /
      changed_when: false
