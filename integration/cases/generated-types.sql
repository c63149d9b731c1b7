-- Generated columns of many types, over many types, through updates and deletes. MariaDB 11.8 logs those without them.
-- servers: mysql mariadb
SET NAMES utf8mb4, time_zone = '+00:00';
CREATE TABLE t (
  id INT PRIMARY KEY, n BIGINT UNSIGNED, d DECIMAL(10,3), f FLOAT, `a``b` VARCHAR(20) CHARACTER SET latin1, b VARBINARY(8),
  at DATETIME(6), span TIME(2), stamp TIMESTAMP(3) NULL, kind ENUM('x', 'é'), j JSON,
  half BIGINT UNSIGNED AS (n DIV 2) VIRTUAL,
  rounded DECIMAL(6,1) AS (d / 3) STORED,
  twice DECIMAL(8,1) AS (rounded * 2) VIRTUAL,
  wide DOUBLE AS (f * 3) VIRTUAL,
  narrow FLOAT AS (f / 7) STORED,
  loud VARCHAR(30) CHARACTER SET latin1 AS (CONCAT(UPPER(`a``b`), 'ß''s')) STORED,
  same TINYINT AS (`a``b` = 'GRÜN') VIRTUAL,
  padded BINARY(10) AS (REVERSE(b)) VIRTUAL,
  day DATE AS (DATE(at)) STORED,
  later DATETIME(6) AS (at + INTERVAL 1 DAY) VIRTUAL,
  yr YEAR AS (YEAR(at)) VIRTUAL,
  back TIME(2) AS (SUBTIME(span, '01:00:00')) VIRTUAL,
  hr INT AS (HOUR(stamp)) VIRTUAL,
  label ENUM('é', 'x') AS (CONCAT(kind)) VIRTUAL,
  flags BIT(9) AS (id + 256) VIRTUAL,
  spot POINT AS (POINT(id, d)) VIRTUAL,
  name TEXT AS (JSON_UNQUOTE(JSON_EXTRACT(j, '$.name'))) VIRTUAL
);
INSERT INTO t (id) VALUES (1), (2), (3), (4);
UPDATE t SET n = 18446744073709551615 - id, d = -12.345 * id, f = 0.1 * id, `a``b` = 'grün', b = X'00ff27',
  at = '2024-02-29 23:59:59.000001', span = '-100:00:00.25', stamp = '2024-03-31 01:30:00.5', kind = 'é',
  j = '{"name": "Zoë 🌲"}' WHERE id > 1;
UPDATE t SET id = 9, d = NULL WHERE id = 3;
DELETE FROM t WHERE id = 4;
