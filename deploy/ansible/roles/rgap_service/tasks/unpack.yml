---
- name: Look for xz
  ansible.builtin.stat:
    path: /usr/bin/xz
  register: rgap_service_xz

- name: Install xz
  ansible.builtin.apt:
    name: xz-utils
    cache_valid_time: 86400
  when: ansible_facts.pkg_mgr == 'apt' and not rgap_service_xz.stat.exists

- name: Unpack and verify the release in a work folder, then install it
  vars:
    rgap_service_work: "{{ rgap_service_home }}.partial"
  block:
    - name: Make the work folder
      ansible.builtin.file:
        path: "{{ rgap_service_work }}"
        state: directory
        mode: "0755"

    - name: Download the archive
      ansible.builtin.get_url:
        url: "{{ rgap_service_source }}"
        dest: "{{ rgap_service_work }}/archive.tar.xz"
        mode: "0644"
        force: true
      when: "'://' in rgap_service_source"

    - name: Copy the archive from the controller
      ansible.builtin.copy:
        src: "{{ rgap_service_source }}"
        dest: "{{ rgap_service_work }}/archive.tar.xz"
        mode: "0644"
      when: "'://' not in rgap_service_source"

    - name: Compute the archive's checksum
      ansible.builtin.stat:
        path: "{{ rgap_service_work }}/archive.tar.xz"
        checksum_algorithm: sha256
      register: rgap_service_fetched

    - name: Verify the checksum
      ansible.builtin.assert:
        that: rgap_service_fetched.stat.checksum == rgap_service_sha256
        fail_msg: The archive's SHA-256 is {{ rgap_service_fetched.stat.checksum }}, not {{ rgap_service_sha256 }}
        quiet: true

    - name: Unpack the archive
      ansible.builtin.unarchive:
        src: "{{ rgap_service_work }}/archive.tar.xz"
        dest: "{{ rgap_service_work }}"
        remote_src: true

    - name: Check that the release is the requested version and runs on this host
      ansible.builtin.command:
        argv: ["{{ rgap_service_work }}/rgap-{{ rgap_service_release.version }}/bin/rgap", version]
      changed_when: false

    - name: Move the release into place
      ansible.builtin.command:
        argv: [
          mv,
          -T,
          "{{ rgap_service_work }}/rgap-{{ rgap_service_release.version }}",
          "{{ rgap_service_home }}",
        ]
        creates: "{{ rgap_service_home }}"
  always:
    - name: Remove the work folder
      ansible.builtin.file:
        path: "{{ rgap_service_work }}"
        state: absent
