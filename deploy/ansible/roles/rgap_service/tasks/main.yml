---
- name: Install the release
  ansible.builtin.import_tasks: install.yml

- name: Configure the service
  ansible.builtin.import_tasks: configure.yml

- name: Run the service
  ansible.builtin.import_tasks: run.yml
