---
# Written by `bcnmesh deploy pi`. Run it with: ansible-playbook -i inventory.yml remove.yml
- name: Remove bcnmesh, but for the collector's user and its run files
  hosts: all
  become: true
  gather_facts: false
  vars:
    bcnmesh_units: "{{ bcnmesh_found.files | map(attribute='path') | sort(reverse=true) }}"

  tasks:
    - name: Find the units
      ansible.builtin.find:
        paths: /etc/systemd/system
        patterns: [bcnmesh-plant.service, bcnmesh-node-*.service, bcnmesh-collector.service]
      register: bcnmesh_found

    # One command for all: the modules make a trip for each item, which is slow on a Pi.
    - name: Stop the services, the plant first and the collector last, and remove them
      ansible.builtin.shell:  # noqa: command-instead-of-module
        cmd: |
          set -e
          {% for unit in bcnmesh_units %}
          systemctl disable --now {{ unit | basename | quote }}
          rm {{ unit | quote }}
          {% endfor %}
          systemctl daemon-reload
      when: bcnmesh_units | length > 0
      changed_when: true

    - name: Remove the program, the scenario and the keys
      ansible.builtin.file:
        path: "{{ item }}"
        state: absent
      loop: [/opt/bcnmesh, /etc/bcnmesh]
