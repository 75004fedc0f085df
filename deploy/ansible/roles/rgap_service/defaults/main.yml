---
# What the other four roles share. They set these; a play should not.
rgap_service_name: "" # The unit to run, without .service.
rgap_service_unit: "{{ rgap_service_name }}" # The unit in the archive that it is made from.
rgap_service_programs: [] # Linked into /usr/local/bin.
rgap_service_release: {} # version, checksum and source.
rgap_service_user: ""
rgap_service_group: ""
rgap_service_extra_groups: []
rgap_service_args: [] # Arguments for the first program, replacing the unit's ExecStart.
rgap_service_environment: {}
rgap_service_writable: []
rgap_service_file: "" # A config or key, which a reload reads again.
rgap_service_config: "" # What that file holds: text, or data to write as YAML.
rgap_service_master_keys: {} # A key or a list per NAME, for NAME.master beside the config.
rgap_service_check: [] # Arguments that validate a config, whose path is appended.
rgap_service_check_wrapper: [] # A command that the check is run through.
