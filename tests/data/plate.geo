// Two halves of the rectangle (0, 2) x (0, 1), with overlapping groups and an interface.
// The plate_* files are this, saved by Gmsh in the format that each name gives.
Point(1) = {0, 0, 0, 0.5}; Point(2) = {1, 0, 0, 0.5}; Point(3) = {2, 0, 0, 0.5};
Point(4) = {2, 1, 0, 0.5}; Point(5) = {1, 1, 0, 0.5}; Point(6) = {0, 1, 0, 0.5};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5};
Line(5) = {5, 6}; Line(6) = {6, 1}; Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6}; Plane Surface(1) = {1};
Curve Loop(2) = {2, 3, 4, -7}; Plane Surface(2) = {2};
Physical Curve("hot side", 1) = {6};
Physical Curve("ends", 2) = {3, 6};
Physical Curve("seam", 3) = {7};
Physical Curve(4) = {3};
Physical Surface("béton", 1) = {1};
Physical Surface("steel", 2) = {2};
Physical Surface("all", 3) = {1, 2};
