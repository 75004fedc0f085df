---
rgap_service_archive: rgap-{{ rgap_service_release.version }}-linux-{{ ansible_facts.architecture }}.tar.xz
rgap_service_source: >-
  {{ rgap_service_release.source if rgap_service_release.source is search('[.]tar[.]xz([?]|$)')
     else rgap_service_release.source | regex_replace('/$', '') ~ '/' ~ rgap_service_archive }}
rgap_service_sha256: "{{ rgap_service_release.checksum | lower | regex_replace('^sha256:', '') }}"
# One folder per release, so roles can run different versions and an upgrade only moves a symlink.
rgap_service_home: /opt/rgap/{{ rgap_service_release.version }}-{{ rgap_service_sha256[:12] }}
# The new config, while it is validated. It sits beside the real one so that relative includes
# resolve, and its name starts with a dot so that no include glob matches it.
rgap_service_candidate: "{{ rgap_service_file | dirname }}/.next.{{ rgap_service_file | basename }}"
# The command prefix that runs the new release's program with the service's user and groups.
rgap_service_run: >-
  {{ ['/sbin/runuser', '--user', rgap_service_user, '--group', rgap_service_group]
     + rgap_service_extra_groups | map('regex_replace', '^', '--supp-group=') | list
     + ['--', rgap_service_home ~ '/bin/' ~ rgap_service_programs[0]] }}
rgap_service_unit_file: /etc/systemd/system/{{ rgap_service_name | regex_replace('@.*', '@') }}.service
rgap_service_settings_file: /etc/systemd/system/{{ rgap_service_name }}.service.d/50-ansible.conf
rgap_service_record_file: /opt/rgap/{{ rgap_service_name }}.applied
# The round trip through JSON decrypts values that come from a vault.
rgap_service_content: >-
  {{ rgap_service_config | to_json | from_json | to_nice_yaml(indent=2, width=1000, sort_keys=false)
     if rgap_service_config is mapping else rgap_service_config | string }}
