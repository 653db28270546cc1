SET character_set_collations = 'utf8mb4=uca1400_ai_ci,latin1=latin1_bin';
CREATE DATABASE other CHARSET utf8mb4;
CREATE TABLE t (a CHAR(1), b CHAR(1) CHARSET utf8mb4, c CHAR(1) COLLATE DEFAULT, d JSON) CHARSET latin1;
ALTER TABLE t CONVERT TO CHARACTER SET utf8mb4;
