CREATE DATABASE {near};
CREATE DATABASE {far};
USE {near};
CREATE TABLE {far}.org (id INT PRIMARY KEY, hits INT NOT NULL DEFAULT 0, note VARCHAR(40));
CREATE TABLE team (
  id {team_id} AUTO_INCREMENT PRIMARY KEY, org INT NOT NULL, hits INT NOT NULL DEFAULT 0, note VARCHAR(40),
  CONSTRAINT of_org FOREIGN KEY (org) REFERENCES {far}.org (id) ON DELETE CASCADE ON UPDATE CASCADE,
  CONSTRAINT sane CHECK (hits >= 0)
) AUTO_INCREMENT = 9000000 COMMENT 'it''s a team';
CREATE TABLE player (
  id INT PRIMARY KEY, team {team_id} COMMENT 'whose', hits INT NOT NULL DEFAULT 0, note VARCHAR(40),
  FOREIGN KEY (team) REFERENCES team (id) ON DELETE CASCADE ON UPDATE CASCADE);
CREATE TABLE goal (
  id INT PRIMARY KEY, player INT, hits INT NOT NULL DEFAULT 0, note VARCHAR(40), KEY by_hits (hits),
  CONSTRAINT `by player` FOREIGN KEY (player) REFERENCES player (id) ON DELETE CASCADE ON UPDATE CASCADE);
CREATE TABLE clip (
  id INT PRIMARY KEY, goal INT, hits INT NOT NULL DEFAULT 0, note VARCHAR(40),
  CONSTRAINT of_goal FOREIGN KEY (goal) REFERENCES goal (id) ON DELETE CASCADE ON UPDATE NO ACTION);
CREATE TABLE shirt (
  team {team_id}, id INT, hits INT NOT NULL DEFAULT 0, note VARCHAR(40), PRIMARY KEY (team, id),
  CONSTRAINT of_team FOREIGN KEY (team) REFERENCES team (id) ON DELETE CASCADE ON UPDATE CASCADE);
CREATE TABLE {far}.wash (
  id INT PRIMARY KEY, team {team_id}, shirt INT, hits INT NOT NULL DEFAULT 0, note VARCHAR(40),
  CONSTRAINT of_shirt FOREIGN KEY (team, shirt) REFERENCES {near}.shirt (team, id) ON DELETE SET NULL ON UPDATE CASCADE);
CREATE TABLE topic (
  id {topic_id} PRIMARY KEY, topic {topic_id}, player INT, hits INT NOT NULL DEFAULT 0, note VARCHAR(40),
  CONSTRAINT under FOREIGN KEY (topic) REFERENCES topic (id) ON DELETE CASCADE ON UPDATE RESTRICT,
  CONSTRAINT about FOREIGN KEY (player) REFERENCES player (id) ON DELETE SET NULL ON UPDATE CASCADE);
CREATE TABLE fine (
  id INT PRIMARY KEY, player INT, hits INT NOT NULL DEFAULT 0,
  CONSTRAINT owed_by FOREIGN KEY (player) REFERENCES player (id));
CREATE TABLE tally (id INT PRIMARY KEY, hits INT NOT NULL DEFAULT 0, note VARCHAR(40));
CREATE TRIGGER second AFTER UPDATE ON player FOR EACH ROW
  BEGIN UPDATE tally SET hits = hits * 2 % 1000003, note = 'it''s \\ é' WHERE id = NEW.id DIV 1000; END;
CREATE TRIGGER first AFTER UPDATE ON player FOR EACH ROW PRECEDES second UPDATE tally SET hits = hits + 1 WHERE id = NEW.id DIV 1000;
SET sql_mode = 'ANSI_QUOTES';
CREATE TRIGGER joins AFTER INSERT ON player FOR EACH ROW UPDATE tally SET "hits" = "hits" + 7 WHERE id = NEW.id DIV 1000;
SET sql_mode = DEFAULT;

-- Each writer has a thousand ids, and leaves the first of them alone, so that no two lock the same gap.
CREATE TEMPORARY TABLE ids (id INT PRIMARY KEY);
INSERT INTO ids VALUES {ids};
INSERT INTO {far}.org (id) SELECT id FROM ids;
INSERT INTO team (id, org) SELECT id, id - id % 1000 DIV 2 FROM ids;
INSERT INTO player (id, team) SELECT id, id - id % 1000 DIV 2 FROM ids;
INSERT INTO goal (id, player) SELECT id, id FROM ids;
INSERT INTO clip (id, goal) SELECT id, id - id % 1000 DIV 2 FROM ids;
INSERT INTO shirt (team, id) SELECT id, id FROM ids;
INSERT INTO {far}.wash (id, team, shirt) SELECT id, id, id FROM ids;
INSERT INTO topic (id, topic, player) SELECT id, IF(id % 1000 < 2, NULL, id - id % 1000 DIV 2), id FROM ids ORDER BY id;
INSERT INTO fine (id, player) SELECT id, id FROM ids WHERE id % 20 = 0;
INSERT INTO tally (id) VALUES (1), (2), (3), (4), (5);
UPDATE team SET note = CONCAT('é', id);
UPDATE player SET note = CONCAT('é', id);
DROP TEMPORARY TABLE ids
