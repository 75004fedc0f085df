---
- name: Deploy hapgent
  vars:
    rgap_service_name: "{{ hapgent_name }}"
    rgap_service_unit: hapgent
    rgap_service_programs: [hapgent]
    rgap_service_release:
      version: "{{ hapgent_version }}"
      checksum: "{{ hapgent_checksum }}"
      source: "{{ hapgent_source }}"
    rgap_service_user: "{{ hapgent_user }}"
    rgap_service_group: "{{ hapgent_group }}"
    rgap_service_environment:
      HAPGENT_IP: "{{ hapgent_ip }}"
      HAPGENT_PORT: "{{ hapgent_port }}"
      HAPGENT_STATE_FILE: "{{ hapgent_state_file }}"
      HAPGENT_UP_IS_READY: "{{ hapgent_up_is_ready | bool | int }}"
    rgap_service_writable: ["{{ hapgent_state_file | dirname }}"]
  block:
    - name: Require a valid hapgent_status and an absolute hapgent_state_file
      ansible.builtin.assert:
        that:
          - hapgent_status | upper in ['UP', 'DOWN', 'READY', 'DRAIN', 'FAIL', 'MAINT', 'STOPPED']
          - hapgent_state_file is abs
        quiet: true

    - name: Install the release
      ansible.builtin.include_role:
        name: rgap_service
        tasks_from: install
        public: true

    - name: Prepare the state file
      ansible.builtin.import_tasks: state.yml

    - name: Run the service
      ansible.builtin.include_role:
        name: rgap_service
        tasks_from: run
