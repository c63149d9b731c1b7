-- From 11.5 a TIMESTAMP uses all 32 bits and runs to 2106. A right connector reads its seconds as unsigned.
-- servers: mariadb11
SET SESSION time_zone = '+00:00';
CREATE TABLE expiry (id INT PRIMARY KEY, ts TIMESTAMP(6) NULL);
INSERT INTO expiry VALUES (1,'2038-01-19 03:14:07.999999'),(2,'2038-01-19 03:14:08'),(3,'2106-02-07 06:28:15.999999');
