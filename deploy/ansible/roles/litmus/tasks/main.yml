---
- name: Deploy litmus
  vars:
    rgap_service_name: litmus
    rgap_service_programs: [litmus, litmusctl, litmus-agent-check]
    rgap_service_release:
      version: "{{ litmus_version }}"
      checksum: "{{ litmus_checksum }}"
      source: "{{ litmus_source }}"
    rgap_service_user: "{{ litmus_user }}"
    rgap_service_group: "{{ litmus_group }}"
    rgap_service_extra_groups: "{{ litmus_extra_groups }}"
    rgap_service_args: "{{ ['--binding', litmus_ip] + litmus_extra_args }}"
    rgap_service_environment:
      LITMUS_CONFIG: "{{ litmus_config_file }}"
    rgap_service_writable: ["{{ litmus_data_directory }}"]
    rgap_service_file: "{{ litmus_config_file }}"
    rgap_service_config: "{{ litmus_config }}"
    rgap_service_check: [check]
  block:
    # Otherwise a host with no litmus_config would report every service as not found.
    - name: Require litmus_config
      ansible.builtin.assert:
        that: litmus_config | length > 0
        quiet: true
      no_log: true

    - name: Install the release
      ansible.builtin.include_role:
        name: rgap_service
        tasks_from: install

    - name: Look for the data directory
      ansible.builtin.stat:
        path: "{{ litmus_data_directory }}"
      register: litmus_folder

    # An existing directory may be shared, so it keeps its owner.
    - name: Create the data directory
      ansible.builtin.file:
        path: "{{ litmus_data_directory }}"
        state: directory
        owner: "{{ litmus_user }}"
        group: "{{ litmus_group }}"
        mode: "0755"
      when: not litmus_folder.stat.exists

    - name: Check that litmus_user can write to the data directory
      ansible.builtin.command:
        argv: [
          /sbin/runuser,
          --user,
          "{{ litmus_user }}",
          --,
          test,
          -w,
          "{{ litmus_data_directory }}",
        ]
      changed_when: false

    - name: Write the config and run the service
      ansible.builtin.include_role:
        name: rgap_service
        tasks_from: "{{ litmus_step }}"
      loop: [configure, run]
      loop_control:
        loop_var: litmus_step
