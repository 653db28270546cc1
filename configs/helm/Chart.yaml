apiVersion: v2
name: fkrelay
description: Adds the foreign-key cascades that InnoDB leaves out of the MySQL and MariaDB binlog
version: 0.1.0
appVersion: 0.1.0
