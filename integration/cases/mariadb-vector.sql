-- MariaDB's VECTOR, which the log shows as VARBINARY. A right connector gives each float as stored, also where the value ends in zero bytes.
-- servers: mariadb11
SET NAMES utf8mb4;
CREATE TABLE embedding (id INT PRIMARY KEY, v VECTOR(3), l1 VARCHAR(9) CHARACTER SET latin1, big VECTOR(100));
INSERT INTO embedding VALUES (1, VEC_FromText('[1,-2,0.1]'), 'é', VEC_FromText(CONCAT('[', REPEAT('0.25,', 99), '0]'))), (2, NULL, NULL, NULL);
UPDATE embedding SET v = VEC_FromText('[0,0,0]') WHERE id = 2;
