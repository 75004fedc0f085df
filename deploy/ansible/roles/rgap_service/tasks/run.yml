---
- name: Set up the unit
  when: rgap_service_unpacked.stat.exists or not ansible_check_mode
  block:
    - name: Link the programs
      ansible.builtin.file:
        src: "{{ rgap_service_home }}/bin/{{ item }}"
        dest: /usr/local/bin/{{ item }}
        state: link
        force: true
        follow: false
      loop: "{{ rgap_service_programs }}"

    - name: Read the release's unit
      ansible.builtin.slurp:
        src: "{{ rgap_service_home }}/lib/systemd/system/{{ rgap_service_unit }}.service"
      register: rgap_service_shipped

    - name: Install the systemd unit
      ansible.builtin.copy:
        content: "{{ rgap_service_shipped.content | b64decode | replace('/usr/local/lib/', rgap_service_home ~ '/lib/') }}"
        dest: "{{ rgap_service_unit_file }}"
        mode: "0644"

    - name: Create the unit's drop-in folder
      ansible.builtin.file:
        path: "{{ rgap_service_settings_file | dirname }}"
        state: directory
        mode: "0755"

    - name: Write the unit's drop-in settings
      ansible.builtin.template:
        src: settings.conf.j2
        dest: "{{ rgap_service_settings_file }}"
        mode: "0644"

# A handler is lost when a play fails half way, and the next run would then leave the old config
# running. So the host records the modification times of the files that the service last loaded.
- name: Bring the service up to date
  when: not ansible_check_mode
  vars:
    rgap_service_times: "{{ rgap_service_files.results | map(attribute='stat.mtime') | map('string') | list }}"
    rgap_service_taken: "{{ (rgap_service_record.content | default('') | b64decode).split() }}"
  block:
    - name: Read the modification times of the service's files
      ansible.builtin.stat:
        path: "{{ item }}"
        get_checksum: false
      loop: >-
        {{ [rgap_service_unit_file, rgap_service_settings_file, rgap_service_file] | select | list
           + rgap_service_master_keys | map('regex_replace', '^(.+)$', rgap_service_file | dirname ~ '/\1.master') | list }}
      register: rgap_service_files

    - name: Read the modification times saved by the last run
      ansible.builtin.slurp:
        src: "{{ rgap_service_record_file }}"
      register: rgap_service_record
      failed_when: false

    - name: Start, reload or restart the service
      ansible.builtin.import_tasks: apply.yml
      vars:
        rgap_service_state: >-
          {{ 'restarted' if rgap_service_times[:2] != rgap_service_taken[:2]
             else 'reloaded' if rgap_service_times != rgap_service_taken else 'started' }}

    - name: Restart the service if it logs that a reload is not enough
      ansible.builtin.include_tasks: apply.yml
      vars:
        rgap_service_state: restarted
      when: "rgap_service_log.stdout | default('') is search(': a restart is required|(needs|takes) a restart')"

    - name: Check that the start or reload succeeded
      ansible.builtin.assert:
        that:
          - rgap_service_told.msg is not defined
          - rgap_service_log.stdout | default('') is not search('stays in use')
        fail_msg: "{{ rgap_service_told.msg | default('') }}{{ rgap_service_log.stdout | default('') }}"
        quiet: true

    - name: Save the modification times for the next run
      ansible.builtin.copy:
        content: "{{ rgap_service_times | join(' ') }}\n"
        dest: "{{ rgap_service_record_file }}"
        mode: "0644"
